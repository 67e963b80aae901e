from flask import Flask
from flask_security import Security, SQLAlchemyUserDatastore, hash_password
from flask_security.models import fsqla_v3
from flask_sqlalchemy import SQLAlchemy

app, db = Flask(__name__), SQLAlchemy()
fsqla_v3.FsModels.set_db_info(db)


class Role(db.Model, fsqla_v3.FsRoleMixin):
    pass


class User(db.Model, fsqla_v3.FsUserMixin):
    pass


users = SQLAlchemyUserDatastore(db, User, Role)
security = Security(datastore=users)


def start(url, scheme):
    app.config.update(
        SQLALCHEMY_DATABASE_URI=url,
        SECRET_KEY="x" * 32,
        WTF_CSRF_ENABLED=False,
        SECURITY_PASSWORD_SALT="site-wide sälz",
        SECURITY_EMAIL_VALIDATOR_ARGS={"check_deliverability": False},
    )
    if scheme:
        app.config["SECURITY_PASSWORD_HASH"] = scheme
    db.init_app(app)
    security.init_app(app)
    with app.app_context():
        db.create_all()


def add(name, password, active, roles):
    with app.app_context():
        # Its forms and its command line both normalise a password before they hash it.
        hashed = hash_password(security.password_util.normalize(password))
        roles = [users.create_role(name=role) for role in roles]
        users.create_user(email=f"{name}@example.org", password=hashed, active=active, roles=roles)
        users.commit()


def admits(name, password):
    form = {"email": f"{name}@example.org", "password": password}
    return app.test_client().post("/login", json=form).status_code == 200
