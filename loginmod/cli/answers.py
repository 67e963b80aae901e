"""Answering modules' questions at the command line."""

from collections.abc import Sequence

import click

from loginmod.contracts.credentials import PasswordCredentials
from loginmod.engine.domain import Domain
from loginmod.engine.state import LoginState, Status
from loginmod.formats import qr
from loginmod.model.callbacks import (
    Callback,
    ChoiceCallback,
    CodeCallback,
    ConfirmationCallback,
    DisplayCallback,
    PasskeyCallback,
    WaitNotice,
)
from loginmod.model.text import printable
from loginmod.model.trace import Call


def _display(display: DisplayCallback) -> None:
    click.echo(printable(str(display.prompt)), err=True)
    if display.kind == "qr":
        click.echo(qr.as_terminal_text(display.value), err=True)
    elif display.kind != "image":
        for line in display.value.splitlines():
            click.echo(f"  {printable(line)}", err=True)


class Prompts:
    """Asks at the terminal. An empty answer moves on to the user's next second factor."""

    def __init__(self, login: LoginState) -> None:
        self._login, self._may_skip = login, False

    def show_title(self, title: str) -> None:
        login = self._login
        group = login.steps[login.position].slot.factor_group
        others = login.steps_in(group) if group else []
        later = [s for s in others if s.position > login.position and s.status is Status.OFFERED]
        self._may_skip = bool(later)
        hint = f" (answer nothing to use {later[0].entry.name} instead)" if later else ""
        click.echo(printable(title + hint), err=True)

    def __call__(self, callback: Callback) -> str | None:
        if isinstance(callback, DisplayCallback):
            _display(callback)
            return ""
        if isinstance(callback, PasskeyCallback):
            click.echo("A passkey can be used only in a browser.", err=True)
            return None
        text = printable(str(callback.prompt))
        if isinstance(callback, ConfirmationCallback):
            return "yes" if click.confirm(text, err=True) else ""
        if isinstance(callback, ChoiceCallback):
            shown = {printable(choice): choice for choice in callback.choices}
            return shown[click.prompt(text, type=click.Choice(list(shown)), err=True)]
        default = None if isinstance(callback, CodeCallback) and not self._may_skip else ""
        hide = callback.secret
        answer = str(click.prompt(text, default, hide_input=hide, show_default=False, err=True))
        return None if self._may_skip and not answer else answer


class Lines:
    """Answers each field with the next line after the password.

    If the stack has a second factor, the first of these lines is always the one-time code,
    even if other questions come before it.
    """

    def __init__(self, lines: Sequence[str], domain: Domain, calls: list[Call]) -> None:
        self._lines, self._calls = list(lines), calls
        self._factors = [
            slot.number
            for slot in domain.root.modules
            if slot.entry.is_second_factor and slot.runs_for(PasswordCredentials)
        ]
        self._code = self._lines.pop(0) if self._factors and self._lines else None

    def __call__(self, callback: Callback) -> str | None:
        if isinstance(callback, WaitNotice):
            _display(callback)
        if isinstance(callback, DisplayCallback | PasskeyCallback):
            return None
        # A module may have taken the code from the credentials without asking for it.
        if any(call.number in self._factors and call.result == "passed" for call in self._calls):
            self._code = None
        if isinstance(callback, CodeCallback) and self._code:
            code, self._code = self._code, None
            return code
        return self._lines.pop(0) if self._lines else None
