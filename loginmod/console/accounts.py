"""The buttons that change an account in loginmod's own tables. They apply in every domain."""

import contextlib
import functools
import re
from collections.abc import Callable, Mapping

import attrs

from loginmod import ConfigError, DirectoryUnavailableError, Identity, Membership, Security, Users
from loginmod.admin import AccountSummary, Administration, Person
from loginmod.console.action import Actions
from loginmod.console.results import Confirmation, Done, Result, counted

MAX_GROUPS = 100


def manageable(security: Security) -> list[str]:
    """Return the names of the directories whose users can be changed."""
    names = []
    for name in security.directory_names:
        with contextlib.suppress(ConfigError):
            security.users(name)
            names.append(name)
    return names


def must_change_warnings(admin: Administration, directory: str) -> list[str]:
    """Return why a user of this directory who must change their password could not sign in."""
    user = Identity("a new user", directory=directory)
    usual, after = (
        admin.obstacles(Person(user, [account]))
        for account in (AccountSummary(user), AccountSummary(user, "password expired"))
    )
    return [each for each in after if each not in usual]


class AccountActions(Actions):
    def by_name(self) -> Mapping[str, Callable[[], Result]]:
        return {
            "add-user": self._add,
            "remove-user": self._remove,
            "enable": self._enable,
            "disable": self._disable,
            "set-password": self._set_password,
            "grant": self._grant,
            "revoke": self._revoke,
        }

    @functools.cached_property
    def _users(self) -> Users:
        return self.security.users(self.field("directory"))

    @functools.cached_property
    def _account(self) -> AccountSummary:
        directory, name = self.field("directory"), self.field("name")
        try:
            self._users.get(name)
        except DirectoryUnavailableError as error:
            raise DirectoryUnavailableError(f"Nothing was changed: {error}") from None
        found = (each for each in self.person.accounts if each.identity.directory == directory)
        if (account := next(found, None)) is None:
            reason = "; ".join(self.person.outages) or f"{name} has just been removed"
            raise DirectoryUnavailableError(f"Nothing was changed: {reason}")
        return account

    @property
    def _name(self) -> str:
        return self._account.identity.user_id

    def _announce(self, detail: str = "") -> None:
        self.announce(self.field("name") + detail, f"directory {self.field('directory')}")

    def _sessions(self) -> dict[str, int]:
        """Count the sessions that a change to the account ends."""
        user = self._account.identity
        return {
            domain: sum(self.admin.is_own(each, user) for each in sessions)
            for domain, sessions in self.person.sessions.items()
        }

    def _will_end(self) -> str:
        return f"This ends {counted(sum(self._sessions().values()), 'session')}"

    def _changed(self, text: str, detail: str = "") -> Done:
        self._announce(detail)
        ended = self._sessions()
        more = f" Ended {self.tally(ended, 'session')}." if any(ended.values()) else ""
        return self.done(text + more)

    def _add(self) -> Result:
        groups = [each for each in re.split("[,\n]", self.form.get("groups", "")) if each.strip()]
        if len(groups) > MAX_GROUPS or not all(each.strip().isprintable() for each in groups):
            raise ValueError(f"give up to {MAX_GROUPS} groups, with commas between them")
        password, must_change = self.form.get("password") or None, "must_change" in self.form
        if must_change and not password:
            raise ValueError("“Must change it” needs a password")
        user = self._users.add(self.field("name"), password, groups, must_change=must_change)
        self._announce()
        held = ", ".join(sorted(map(str, user.memberships))) or "no group"
        page = {"user": user.user_id, "directory": self.field("directory")}
        return Done(f"Added {user.user_id}, in {held}.", users_page=page)

    def _remove(self) -> Result:
        name, directory = self.field("name"), self.field("directory")
        if name not in self._users:
            # This finishes a removal that an outage has cut short, or else raises.
            self._users.remove(name)
            self._announce()
            return Done(f"The removal of {name} is finished.", users_page={})
        self.refuse_if_own(self._account.identity, "remove your own account")
        if self.asks:
            text = "and deletes their groups, tokens and second factors. It cannot be undone."
            if self._account.identity != self.person.identity:
                text = (
                    "and deletes the groups that it gives. They can still sign in with their other"
                    " account; to keep them out, disable this one instead."
                )
            heading = f"Remove {self._name} from {directory}?"
            return Confirmation(heading, f"{self._will_end()}, {text}", "Remove the account")
        if "sure" not in self.form:
            raise ValueError("confirm that the user is to be removed")
        self._users.remove(self._name)
        return attrs.evolve(self._changed(f"{self._name} is removed."), users_page={})

    def _enable(self) -> Result:
        if self._account.state != "disabled":
            return self.done(f"{self._name} was enabled already.", in_vain=True)
        self._users.set_enabled(self._name, True)
        self._announce()
        return self.done(f"{self._name} is enabled.")

    def _disable(self) -> Result:
        self.refuse_if_own(self._account.identity, "disable your own account")
        if self.asks:
            text = (
                f"{self._will_end()} and revokes their tokens. They cannot sign in until the"
                " account is enabled again, which does not bring the tokens back."
            )
            return Confirmation(f"Disable {self._name}?", text, "Disable the account")
        # Doing it again finishes what an outage may have left.
        self._users.set_enabled(self._name, False)
        if self._account.state == "disabled" and not any(self._sessions().values()):
            return self.done(f"{self._name} was disabled already.", in_vain=True)
        return self._changed(f"{self._name} is disabled.")

    def _set_password(self) -> Result:
        must_change, user = "must_change" in self.form, self._account.identity
        if self._account.detail.startswith("provisioned"):
            raise ValueError(f"{self._name} was {self._account.detail}, which has their password")
        if must_change and must_change_warnings(self.admin, self.field("directory")):
            self.refuse_if_own(user, "give yourself a password that must be changed")
        if not self.form.get("password"):
            raise ValueError("the password is missing")
        self._users.set_password(self._name, self.form["password"], must_change=must_change)
        return self._changed(f"The password of {self._name} is set.")

    def _grant(self) -> Result:
        group = Membership.parse(self.field("group"))
        if group in self._account.identity.memberships:
            return self.done(f"{self._name} was in {group} already.", in_vain=True)
        # A check may deny a group, and a condition may ask its members for a second factor.
        if warnings := self._obstacles_with(self._account.identity.memberships | {group}):
            self.refuse_if_own(self._account.identity, f"put yourself in {group}")
            if self.asks:
                heading, text = f"Put {self._name} in {group}?", "It counts from their next login."
                return Confirmation(heading, text, "Add to the group", warnings)
        self._users.grant(self._name, group)
        self._announce(f", group {self.field('group')}")
        return self.done(f"{self._name} is in {group}, from their next login on.")

    def _obstacles_with(self, memberships: frozenset[Membership]) -> list[str]:
        changed = attrs.evolve(self._account.identity, memberships=memberships)
        accounts = [
            attrs.evolve(each, identity=changed) if each is self._account else each
            for each in self.person.accounts
        ]
        return self.new_obstacles(attrs.evolve(self.person, accounts=accounts))

    def _revoke(self) -> Result:
        group, user = self.field("group"), self._account.identity
        # Modules and checks make roles of groups in many ways, so any of them may be needed.
        self.refuse_if_own(user, "take yourself out of a group")
        if self.asks:
            return Confirmation(
                f"Take {self._name} out of {group}?",
                f"{self._will_end()}, so that they lose the group at once.",
                "Remove from the group",
                self._obstacles_with(user.memberships - {Membership.parse(group)}),
            )
        self._users.revoke(self._name, group)
        return self._changed(f"{self._name} has left {group}.", f", group {group}")
