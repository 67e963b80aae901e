"""What every action has: the posted form, the person whom it is about, and the event."""

import functools
from collections.abc import Callable, Mapping, Sequence

from loginmod import Identity, Security, Session
from loginmod.admin.help_desk import HelpDesk, Person
from loginmod.console.results import Done, Result, counted, listed
from loginmod.web import Visit

#: Longer than any name, group or key.
MAX_FIELD = 600


class Actions:
    """Some buttons, for one request. A mistake raises `ValueError`, `LookupError` or `ConfigError`.

    A form with the field `ask` gets a `Confirmation` before anything is destroyed.
    """

    def __init__(
        self, security: Security, admin: HelpDesk, visit: Visit, by: Session, domain: str
    ) -> None:
        self.security, self.admin, self._visit, self._by = security, admin, visit, by
        self.form = visit.request.form
        self.asks = "ask" in self.form
        #: The domains to act in: the one that is chosen, or else all.
        self.domains = [domain] if domain else list(admin.domains)
        #: What has been done so far, in case the rest meets an outage.
        self.progress: list[str] = []

    def by_name(self) -> Mapping[str, Callable[[], Result]]:
        raise NotImplementedError

    def field(self, name: str) -> str:
        value = self.form.get(name, "").strip()
        # Persian and Indic names need the zero-width non-joiner and joiner.
        is_printable = value.replace("\u200c", "").replace("\u200d", "").isprintable()
        if not value or len(value) > MAX_FIELD or not is_printable:
            raise ValueError(f"the {name} is missing, too long or not printable")
        return value

    def field_if_given(self, name: str) -> str | None:
        return self.field(name) if self.form.get(name, "").strip() else None

    @functools.cached_property
    def person(self) -> Person:
        """The person in every domain, as they were before the action."""
        person = self.admin.person(self.field("name"), directory=self.field_if_given("directory"))
        ids = [each.identity.stable_id for each in person.accounts]
        if ids and self.form.get("account", ids[0]) not in ids:
            raise LookupError("the account has been replaced by another of the same name")
        return person

    @functools.cached_property
    def people(self) -> list[Person]:
        """The person and their namesakes. Locks go by name, and an account may add to several."""
        others = {each.directory for each in self.person.namesakes}
        return [self.person, *(self.admin.person(self.field("name"), directory=d) for d in others)]

    def done(self, text: str, *, had_no_effect: bool = False) -> Done:
        """Lead to the person's page, which says whether they can sign in now."""
        if self._visit.request.query.get("user"):
            return Done(text, had_no_effect)
        page = {"user": self.field("name"), "directory": self.field_if_given("directory") or ""}
        return Done(text, had_no_effect, page)

    def is_own(self, account: Identity) -> bool:
        return self.admin.is_own(self._by, account)

    def refuse_if_own(self, account: Identity, what: str) -> None:
        if self.is_own(account):
            raise ValueError(
                f"you cannot {what}, since that could lock you out. Ask another administrator."
            )

    def new_obstacles(self, after: Person, before: Person | None = None) -> list[str]:
        """Return what would keep the person out after a change, and does not now."""
        known = self.admin.obstacles(before or self.person)
        new = (each for each in self.admin.obstacles(after) if each not in known)
        return [f"Afterwards, this will keep them from signing in. {each}" for each in new]

    def tally(self, counts: Mapping[str, int], noun: str) -> str:
        """Return text such as "3 sessions (portal: 2, shop: 1)"."""
        parts = ", ".join(f"{domain}: {count}" for domain, count in counts.items() if count)
        is_split = parts and len(self.admin.domains) > 1
        return counted(sum(counts.values()), noun) + (f" ({parts})" if is_split else "")

    @property
    def scope(self) -> str:
        """Where the action applies, to end a sentence with. Empty if there is only one domain."""
        return f" in {listed(self.domains)}" if len(self.admin.domains) > 1 else ""

    def announce(self, target: str, place: str = "", action: str = "") -> None:
        place = place or in_domains(self.domains)
        action = action or self.form["action"]
        self.admin.announce(self._by, self._visit.client, action, f"{target} in {place}")


def in_domains(domains: Sequence[str]) -> str:
    return f"domain{'s' if domains[1:] else ''} {', '.join(domains)}"
