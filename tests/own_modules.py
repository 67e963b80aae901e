"""Modules such as a user would write. Any process can import them."""

import hmac
import secrets
from pathlib import Path

import loginmod


def own(name, flag="required", **options):
    """The stack entry for a class of this file."""
    options = {key: str(value) for key, value in options.items()}
    return {"module": f"tests.own_modules:{name}", "flag": flag, "options": options}


def note(file, *words):
    with open(file, "a") as lines:
        print(*words, file=lines)


def noted(file):
    return Path(file).read_text().splitlines() if Path(file).exists() else []


class Helper(loginmod.LoginModule):
    proves_identity = False


class RefusesPassword(Helper):
    def login(self):
        if self.password_credentials().password == self.options["password"]:
            raise loginmod.AccessDeniedError("this password has leaked")
        return True


class WantsFourCharacters(Helper):
    def login(self):
        if len(self.password_credentials().password) < 4:
            raise loginmod.BadCredentialsError
        return True


class KeepsForCommit(loginmod.LoginModule):
    """Verifies anybody whose password is "secret", and grants a role only in `commit`."""

    accepts = (loginmod.PasswordCredentials,)

    def login(self):
        given = self.password_credentials()
        if given.password != "secret":
            raise loginmod.BadCredentialsError
        self.profile = {"roles": {"kept"}}
        self.shared_state.publish(loginmod.Identity(given.username))
        return True

    def commit(self):
        if self.login_passed:
            self.shared_state.identity = self.verified_identity().adding(**self.profile)
        return self.login_passed


class IgnoresWrongPasswords(loginmod.LoginModule):
    def login(self):
        given = self.password_credentials()
        note(self.options["file"], "checked")
        if given.password == "secret":
            self.shared_state.publish(loginmod.Identity(given.username))
        return given.password == "secret"


class FixedCode(Helper):
    """Asks with `ask` and `CodeRequiredError`, not with `challenge`."""

    def login(self):
        self.verified_identity()
        code = self.ask(loginmod.CodeCallback())
        if code is None:
            raise loginmod.CodeRequiredError
        note(self.options["file"], "checked")
        if code != "424242":
            raise loginmod.BadCredentialsError
        return True


class HurriedPin(Helper):
    """Returns the comparison, where it should raise for a wrong PIN."""

    def login(self):
        return self.challenge("Your PIN", pin=loginmod.CodeCallback())["pin"] == "2468"


class MailedCode(Helper):
    """The "mail" is a line in a file."""

    needs = ("identity",)
    code = None

    def login(self):
        if self.code is None and self.can_challenge:
            self.code = secrets.token_hex(4)
            note(self.options["file"], self.code)
        answers = self.challenge("Check your mail", code=loginmod.CodeCallback())
        if not hmac.compare_digest(answers["code"].encode(), self.code.encode()):
            raise loginmod.BadCredentialsError
        return True


class Terms(Helper):
    """Asks one field of each kind, and keeps the answers as the user's attributes."""

    def login(self):
        answers = self.challenge(
            "Before you <b>start</b>",
            team=loginmod.ChoiceCallback("Your team", ["red", "blue & green"]),
            nickname=loginmod.Callback("Nickname"),
            agree=loginmod.ConfirmationCallback("I accept the terms"),
        )
        if not answers["agree"]:
            raise loginmod.AccessDeniedError("the terms were declined")
        self.shared_state.identity = self.verified_identity().adding(attributes=answers)
        return True


class Phases(Helper):
    """Notes each call in a file."""

    def called(self, phase):
        note(self.options["file"], phase)
        return True

    def login(self):
        return self.called("login")

    def commit(self):
        return self.called("commit")

    def abort(self):
        return self.called("abort")

    def logout(self):
        return self.called("logout")

    def after_success(self):
        self.called("after_success")


class PhasesById(Phases):
    """Also notes which login each call belongs to."""

    def called(self, phase):
        note(self.options["file"], phase, self.login_id)
        return True
