"""What the parts of the account page have in common."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import attrs

from loginmod.sessions.session import Session
from loginmod.web.filter.site_visit import SiteVisit


class MistakeError(Exception):
    """The user can put this right. The message is shown to them."""


@attrs.frozen
class NextPage:
    """A page of its own: one that asks for more, or shows a secret once."""

    heading: str
    values: Mapping[str, Any] = attrs.field(repr=False)
    status: int = 200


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
