"""A small product on Flask-AppBuilder. It reads `settings.py` in the working folder."""

import flask
from flask_appbuilder import AppBuilder, BaseView, expose, has_access
from flask_appbuilder.api import BaseApi, protect
from flask_appbuilder.models.sqla.base import SQLA
from flask_appbuilder.security.sqla.manager import SecurityManager
from flask_wtf import CSRFProtect

from loginmod.integrations.flask_appbuilder import SecurityManagerMixin


class LikeAirflows(SecurityManager):
    def is_api_login_allowed(self, client):
        return True

    def _rotate_session_id(self):
        flask.session["is_rotated"] = True


class Manager(SecurityManagerMixin, LikeAirflows):
    pass


def described():
    # Superset reads this setting for every page.
    assert "RECAPTCHA_PUBLIC_KEY" in app.config
    assert flask.session.get("is_rotated") or "_user_id" not in flask.session
    user = flask.g.user
    return {
        "name": user.username,
        "roles": sorted(role.name for role in user.roles),
        "groups": sorted(group.name for group in user.groups),
        "profile": [user.first_name, user.last_name, user.email],
    }


class Me(BaseView):
    @expose("/")
    @has_access
    def show(self):
        return described()


class MeApi(BaseApi):
    resource_name = "me"

    @expose("/")
    @protect()
    def show(self):
        return described()

    @expose("/key", methods=["POST"])
    @protect()
    def key(self):
        return {"key": self.appbuilder.sm.create_api_key(flask.g.user, "test")["key"]}


def airflows_token_route(address, name, password):
    """Airflow serves this route itself, so that Flask has no request."""
    with app.app_context():
        allowed = builder.sm.is_api_login_allowed(address)
        return bool(allowed and builder.sm.auth_user_ldap(name, password, rotate_session_id=False))


app = flask.Flask(__name__)
app.config.from_object("settings")
app.add_url_rule("/health", view_func=lambda: "")
CSRFProtect(app)
with app.app_context():
    database = SQLA(app, session_options=app.config.get("SESSION_OPTIONS"))
    builder = AppBuilder(app, database.session, security_manager_class=Manager)
    builder.add_view_no_menu(Me)
    builder.add_api(MeApi)
    viewer, manager = builder.sm.add_role("Viewer"), builder.sm
    for permission, view in (("can_show", "Me"), ("can_show", "MeApi"), ("can_key", "MeApi")):
        manager.add_permission_role(viewer, manager.find_permission_view_menu(permission, view))
    if not manager.find_user("admin"):
        manager.add_user("admin", "A", "A", "a@example.org", manager.find_role("Admin"), "own")
    # The workers must not share this process's connections.
    database.session.remove()
    database.engine.dispose()
