"""A site that runs on this release and on earlier ones: `python node.py PORT`.

It serves `security.yaml` of the working folder. `POST /manage` stands in for an administrator's
page. It takes a JSON list of a function's name and its arguments.
"""

import json
import logging
import sys
import time
from pathlib import Path

import waitress

import loginmod


class Pin(loginmod.LoginModule):
    """A careless module, which answers a wrong PIN with False."""

    proves_identity = False

    def login(self):
        return self.credentials.code == "1234"


def code_folder():
    return str(Path(loginmod.__file__).parent.parent)


def set_clock(seconds_ahead):
    time.time = lambda: time.time_ns() / 1e9 + seconds_ahead


def _enrolments():
    options = [entry.options for entry in security._domain("main").entries]
    return next(each.enrolments for each in options if hasattr(each, "enrolments"))


def _user(name):
    return security.directory("local").lookup(name)


def add_user(name, password_hash, groups, enrol):
    """Returns the secret of the user's authenticator app, if they get one."""
    tables = security.directory("local").users
    tables.add(name, None, map(loginmod.Membership.parse, groups))
    tables.replace_hash(name, "", password_hash)
    if not enrol:
        return None
    # 0.1.0 enrols a name, and has no `find`.
    user = _user(name) if hasattr(_enrolments(), "find") else name
    return _enrolments().enrol(user, "drill")[0]


def create_recovery_codes(name, count):
    [enrolment] = _enrolments().find(_user(name))
    return _enrolments().new_recovery_codes(enrolment, count)


def begin_passkey(name):
    return security.passkeys().begin_registration(_user(name)).options


def finish_passkey(name, response):
    security.passkeys().finish_registration(_user(name), response)


def create_token(name):
    return security.tokens().create(name).token


def create_link(name):
    return security.passwords().create_link(name)


def use_link(link, password):
    try:
        return security.passwords().use_link(link, password).user_id
    except loginmod.SessionEndedError:
        return None


def reload():
    """Forget everything, as a worker process that is replaced does."""
    global security, site
    if security:
        security.close()
    security = loginmod.load("security.yaml")
    site = loginmod.web.WSGIMiddleware(show_user, security)


def outcome(*call):
    try:
        manage(*call)
    except loginmod.LoginError as error:
        return type(error).__name__
    return "ok"


def manage(name, *arguments):
    if name in globals():
        return globals()[name](*arguments)
    manager = loginmod.AuthenticationManager(security, "main")
    # 0.1.0 has no `security.users()`.
    users = security.users() if hasattr(security, "users") else security.directory("local").users
    return getattr(manager if hasattr(manager, name) else users, name)(*arguments)


def show_user(environ, start_response):
    identity = loginmod.web.current_identity()
    seen = {"user": identity and identity.user_id, "roles": identity and sorted(identity.roles)}
    start_response("200 OK", [("Content-Type", "application/json")])
    return [json.dumps(seen).encode()]


def application(environ, start_response):
    if environ["PATH_INFO"] != "/manage":
        return site(environ, start_response)
    result = manage(*json.load(environ["wsgi.input"]))
    start_response("200 OK", [("Content-Type", "application/json")])
    return [json.dumps(result).encode()]


if __name__ == "__main__":
    security = site = None
    logging.basicConfig(level="INFO")
    waitress.serve(application, host="127.0.0.1", port=int(sys.argv[1]))
