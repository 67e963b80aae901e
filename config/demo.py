"""Runs the stack in custom-membership.yaml against a new SQLite database."""

import os
import secrets
import tempfile
from pathlib import Path

import loginmod


def show(title: str, security: loginmod.Security, password: str) -> None:
    print(f"\n== {title}\n")
    credentials = loginmod.PasswordCredentials("john", password)
    context = loginmod.LoginContext(security, "portal", credentials)
    try:
        identity = context.login().identity
        outcome = f"Committed: {identity.user_id} has the roles {sorted(identity.roles)}."
    except loginmod.LoginError as error:
        outcome = f"Aborted with {type(error).__name__}: {error}."
    print(f"{loginmod.format_trace(context.trace)}\n\n{outcome}")


with tempfile.TemporaryDirectory() as folder:
    os.environ["USERS_DB_URL"] = f"sqlite:///{folder}/users.db"
    with loginmod.load(Path(__file__).with_name("custom-membership.yaml")) as security:
        password = secrets.token_urlsafe()
        partners = loginmod.Membership("manager", "/partners")
        security.directory("local").users.add("john", password, [partners])
        show("The right password", security, password)
        show("A wrong password", security, "a guess")
        show("The right password again, where only one login is allowed", security, password)
