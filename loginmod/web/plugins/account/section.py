"""What the parts of the account page have in common."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import attrs

from loginmod.model.errors import LoginError, StoreUnavailableError, was_change_made
from loginmod.model.phrases import phrase
from loginmod.model.text import MAX_NAME, fault
from loginmod.sessions.session import Session
from loginmod.web.filter.site_visit import SiteVisit

CONFIRMATION = "account_confirm.html"


class FormError(Exception):
    """An error in a form that the user can correct. The message is shown to them."""


@attrs.frozen
class NextPage:
    """A page of its own: one that asks for more, or shows a secret once."""

    heading: str
    values: Mapping[str, Any] = attrs.field(repr=False)
    status: int = 200
    template: str = "account_step.html"


#: An action returns a `NextPage`, or None when it is done.
Action = Callable[[], NextPage | None]


class Section:
    """One part of the page, for one request. It raises `ConfigError` if the stack lacks it."""

    #: The name of its values in the template.
    name: ClassVar[str]

    def __init__(self, visit: SiteVisit, session: Session) -> None:
        self.visit, self.session = visit, session
        self.realm, self.user, self.form = visit.site.realm, session.identity, visit.request.form

    def values(self) -> Mapping[str, Any] | None:
        """Return what the template shows, or None to leave the section out."""
        raise NotImplementedError

    def actions(self) -> Mapping[str, Action]:
        raise NotImplementedError

    def may_finish(self, action: str) -> bool:
        """True if the action completes a change that the user began soon enough after a login."""
        return False

    def was_made(self, outage: LoginError) -> bool | None:
        """Return whether the action made its change despite this outage, or None if unknown."""
        # The change is one write to a table, and an error in that write is marked. Any other
        # error came before the write.
        is_store = isinstance(outage, StoreUnavailableError)
        return False if is_store else was_change_made(outage, unmarked=False)

    def confirmation(self, heading: str, text: str, button: str, **names: str) -> NextPage | None:
        """Return a confirmation page if the form has the field `ask`, and otherwise None."""
        if "ask" not in self.form:
            return None
        language = self.visit.language
        values = {
            "text": language.gettext(text, **names),
            "button": language.gettext(button),
            "next_action": self.form.get("action", ""),
            "id": self.form.get("id", ""),
        }
        return NextPage(heading, values, template=CONFIRMATION)


def checked_name(text: str) -> str:
    """Return the name that a user has given a token or a passkey."""
    if fault(text.strip(), MAX_NAME):
        raise FormError(phrase("Give a name of 1 to %(count)s characters.", count=MAX_NAME))
    return text.strip()
