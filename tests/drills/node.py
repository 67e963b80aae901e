"""A site that runs on this release and on earlier ones: `python node.py PORT`.

It serves `security.yaml` of the working folder. `POST /manage` stands in for an administrator's
page. It takes a JSON list of a function's name and its arguments.
"""

import json
import logging
import sys
from pathlib import Path

import waitress

import loginmod


def code_folder():
    return str(Path(loginmod.__file__).parent.parent)


def add_user(name, password_hash, groups, enrol):
    """Returns the secret of the user's authenticator app, if they get one."""
    tables = security.directory("local").users
    tables.add(name, None, map(loginmod.Membership.parse, groups))
    tables.replace_hash(name, "", password_hash)
    if not enrol:
        return None
    options = [entry.options for entry in security._domain("main").entries]
    enrolments = next(each.enrolments for each in options if hasattr(each, "enrolments"))
    # 0.1.0 enrols a name, and has no `find`.
    user = security.directory("local").lookup(name) if hasattr(enrolments, "find") else name
    return enrolments.enrol(user, "drill")[0]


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


def manage(name, *arguments):
    if name in ("code_folder", "add_user", "create_token", "create_link", "use_link", "reload"):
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
