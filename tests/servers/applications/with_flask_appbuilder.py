from flask import Flask
from flask_appbuilder import AppBuilder
from flask_sqlalchemy import SQLAlchemy

app = Flask(__name__)
app.app_context().push()


def start(url, scheme):
    app.config.update(SQLALCHEMY_DATABASE_URI=url, SECRET_KEY="x" * 32)
    if scheme:
        app.config["FAB_PASSWORD_HASH_METHOD"] = scheme
    AppBuilder(app, SQLAlchemy(app).session, update_perms=False)


def add(name, password, active, roles):
    """The first role is the user's own, and the others come through a group."""
    manager = app.appbuilder.sm
    own, shared = [*map(manager.add_role, roles[:1])], [*map(manager.add_role, roles[1:])]
    groups = [manager.add_group(f"of {name}", "", "", roles=shared)]
    user = manager.add_user(name, "First", "", f"{name}@example.org", own, password, groups=groups)
    user.active = active
    manager.update_user(user)


def admits(name, password):
    app.appbuilder.session.rollback()
    return app.appbuilder.sm.auth_user_db(name, password) is not None
