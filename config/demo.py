"""Runs three stacks against new SQLite databases: custom-membership.yaml, and two below."""

import os
import secrets
import tempfile
from pathlib import Path

import loginmod


class Terms(loginmod.LoginModule):
    """A module of the application's own, which asks the user a question."""

    proves_identity = False

    def login(self) -> bool:
        agree = loginmod.ConfirmationCallback("I accept the terms")
        if not self.challenge("Before you start", agree=agree)["agree"]:
            raise loginmod.AccessDeniedError("the terms were declined")
        return True


class Pin(loginmod.SecondFactor):
    """A second factor of the application's own."""

    @classmethod
    def is_enrolled(cls, options: object, user: loginmod.Identity) -> bool:
        return user.user_id == "mary"

    def verify(self, user: loginmod.Identity) -> bool:
        answer = self.challenge("Your PIN", code=loginmod.CodeCallback())["code"]
        return secrets.compare_digest(answer.encode(), b"4711")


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


def show_a_pause(url: str, password: str) -> None:
    configuration = {
        "edition": 2,
        "directories": {"local": {"type": "sql", "url": url}},
        "store": {"url": url},
        "domains": {"portal": {"modules": ["password", Terms]}},
    }
    print("\n== A login that pauses for a question\n")
    with loginmod.load(configuration) as first_node:
        manager, trace = loginmod.AuthenticationManager(first_node, "portal"), []
        try:
            manager.login(
                loginmod.PasswordCredentials("john", password), resumable=True, trace=trace
            )
        except loginmod.InputRequiredError as question:
            ticket, fields = question.ticket, list(question.fields)
            print(f"{loginmod.format_trace(trace)}\n\nPaused at {question.title!r}, for {fields}.")

    print("\n== Another node resumes it\n")
    with loginmod.load(configuration) as second_node:
        manager, trace = loginmod.AuthenticationManager(second_node, "portal"), []
        session = manager.resume(ticket, {"agree": "yes"}, trace=trace)
        print(
            f"{loginmod.format_trace(trace)}\n\nResumed: {session.identity.user_id} has a session."
        )


def show_groups(url: str, company_url: str, password: str) -> None:
    directories = {"local": url, "company": company_url}
    passwords = [{"module": "password", "options": {"directory": name}} for name in directories]
    app = {"module": "totp", "options": {"url": url}}
    configuration = {
        "edition": 2,
        "directories": {name: {"type": "sql", "url": each} for name, each in directories.items()},
        "domains": {"portal": {"modules": [{"one_of": passwords}, {"one_of": [app, Pin]}]}},
    }
    print("\n== Two groups: either directory, and then either second factor\n")
    with loginmod.load(configuration) as security:
        security.users("company").add("mary", password)
        credentials = loginmod.PasswordCredentials("mary", password, code="4711")
        context = loginmod.LoginContext(security, "portal", credentials)
        identity = context.login().identity
        print(loginmod.format_trace(context.trace))
        print(f"\nCommitted: {identity.user_id} of {identity.directory!r} gave her PIN.")


with tempfile.TemporaryDirectory() as folder:
    url = os.environ["USERS_DB_URL"] = f"sqlite:///{folder}/users.db"
    password = secrets.token_urlsafe()
    with loginmod.load(Path(__file__).with_name("custom-membership.yaml")) as security:
        security.users().add("john", password, ["manager:/partners"])
        show("The right password", security, password)
        show("A wrong password", security, "a guess")
        show("The right password again, where only one login is allowed", security, password)
    show_a_pause(url, password)
    show_groups(url, f"sqlite:///{folder}/company.db", password)
