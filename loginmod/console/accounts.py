"""The buttons that change an account in loginmod's own tables. They apply in every domain."""

import contextlib
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from loginmod import ConfigError, DirectoryUnavailableError, Identity, Membership, Security, Users
from loginmod.admin.help_desk import AccountSummary, HelpDesk, Person
from loginmod.console.action import Actions
from loginmod.console.results import Confirmation, Done, Result, counted

MAX_GROUPS = 100


class NameInUseError(ValueError):
    """The form is shown again, with a checkbox to add the user all the same.

    A `Confirmation` would have to carry the password.
    """


def manageable(security: Security) -> list[str]:
    """Return the names of the directories whose users can be changed."""
    names = []
    for name in security.directory_names:
        with contextlib.suppress(ConfigError):
            security.users(name)
            names.append(name)
    return names


def must_change_warnings(admin: HelpDesk, directory: str) -> list[str]:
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
        if not self._exists():
            raise LookupError(f"there is no user {name!r}")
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
        user, people = self._account.identity, self.people
        return {
            domain: len(
                {s.key for p in people for s in p.sessions[domain] if self.admin.is_own(s, user)}
            )
            for domain in self.admin.domains
        }

    def _will_end(self) -> str:
        return f"This ends {counted(sum(self._sessions().values()), 'session')}"

    def _change(self, make: Callable[[], None], text: str, detail: str = "") -> Done:
        ended = self._sessions()
        make()
        self._announce(detail)
        more = f" Ended {self.tally(ended, 'session')}." if any(ended.values()) else ""
        return self.done(text + more)

    def _add(self) -> Result:
        groups = [each for each in re.split("[,\n]", self.form.get("groups", "")) if each.strip()]
        if len(groups) > MAX_GROUPS or not all(each.strip().isprintable() for each in groups):
            raise ValueError(f"give up to {MAX_GROUPS} groups, with commas between them")
        password, must_change = self.form.get("password") or None, "must_change" in self.form
        if must_change and not password:
            raise ValueError("“Must change it” needs a password")
        self._check_new_name()
        user = self._users.add(self.field("name"), password, groups, must_change=must_change)
        self._announce()
        held = ", ".join(sorted(map(str, user.memberships))) or "no group"
        page = {"user": user.user_id, "directory": self.field("directory")}
        return Done(f"Added {user.user_id}, in {held}.", users_page=page)

    def _check_new_name(self) -> None:
        """A new account can hide one of the same name, or keep it from being provisioned."""
        new = Identity(self.field("name"), directory=self.field("directory"))
        if self._exists():
            raise LookupError(f"there is already a user {new.user_id!r}")
        if any(map(self.is_own, [new, *self.person.namesakes])):
            raise ValueError("you cannot add an account of your own name, which could lock you out")
        person = self.person
        others = [person.identity, *person.namesakes] if person.accounts else person.namesakes
        doubts = [f"{each.directory} has a user of this name." for each in others]
        doubts += [f"The name may be in use elsewhere: {each}." for each in person.outages]
        if doubts and self.asks and "sure" not in self.form:
            raise NameInUseError(
                f"{doubts[0]} A second account can keep that user from signing in, unless it only"
                " gives them groups."
            )

    def _exists(self) -> bool:
        try:
            return self.field("name") in self._users
        except DirectoryUnavailableError as error:
            raise DirectoryUnavailableError(f"Nothing was changed: {error}") from None

    def _remove(self) -> Result:
        name, directory = self.field("name"), self.field("directory")
        if not (self.asks or self._exists()):
            # This finishes a removal that an outage has cut short, or else raises.
            self._users.remove(name)
            self._announce()
            return Done(f"The removal of {name} is finished.", users_page={})
        account, name = self._account, self._name
        self.refuse_if_own(account.identity, "remove your own account")
        remarks = []
        if account.only_adds:
            effect = (
                "may let them in again" if account.state == "disabled" else "may not keep them out"
            )
            remarks = [f"Their password is checked elsewhere, so removing this account {effect}."]
        if self.asks:
            lost = "its groups" if account.only_adds else "their groups, tokens and second factors"
            if account.only_adds:
                remarks += self._obstacles_in(frozenset())
            text = f"{self._will_end()}, and deletes {lost}. It cannot be undone."
            return Confirmation(
                f"Remove {name} from {directory}?", text, "Remove the account", remarks
            )
        if "sure" not in self.form:
            raise ValueError("confirm that the user is to be removed")
        text = " ".join([f"{name} is removed from {directory}.", *remarks])
        return attrs.evolve(self._change(lambda: self._users.remove(name), text), users_page={})

    def _enable(self) -> Result:
        if self._account.state != "disabled":
            return self.done(f"{self._name} was enabled already.", had_no_effect=True)
        self._users.set_enabled(self._name, True)
        self._announce()
        return self.done(f"{self._name} is enabled.")

    def _disable(self) -> Result:
        account, name = self._account, self._name
        self.refuse_if_own(account.identity, "disable your own account")
        if self.asks:
            text = f"{self._will_end()} and revokes their tokens, for good."
            # This says where they can still sign in, if anywhere.
            warnings = self._obstacles_with(state="disabled")
            return Confirmation(f"Disable {name}?", text, "Disable the account", warnings)
        disable = functools.partial(self._users.set_enabled, name, False)
        if account.state != "disabled" or any(self._sessions().values()):
            return self._change(disable, f"{name} is disabled in {account.identity.directory}.")
        # Doing it again finishes what an outage may have left.
        disable()
        return self.done(f"{name} was disabled already.", had_no_effect=True)

    def _set_password(self) -> Result:
        account, name = self._account, self._name
        password, must_change = self.form.get("password"), "must_change" in self.form
        if account.only_adds and account.detail:
            raise ValueError(f"{name} was {account.detail}, which has their password")
        if must_change and must_change_warnings(self.admin, self.field("directory")):
            self.refuse_if_own(account.identity, "give yourself a password that must be changed")
        if not password:
            raise ValueError("the password is missing")
        if self.is_own(account.identity) and password != self.form.get("repeat"):
            raise ValueError("type your own new password twice, the same both times")
        return self._change(
            lambda: self._users.set_password(name, password, must_change=must_change),
            f"The password of {name} is set.",
        )

    def _groups_to_change(self) -> frozenset[Membership]:
        # Through a module or a check, gaining a group can shut a user out, just like losing one.
        self.refuse_if_own(self._account.identity, "change your own groups")
        return self._account.identity.memberships

    def _grant(self) -> Result:
        group, held, name = (
            Membership.parse(self.field("group")),
            self._groups_to_change(),
            self._name,
        )
        if group in held:
            return self.done(f"{name} was in {group} already.", had_no_effect=True)
        if self.asks and (warnings := self._obstacles_in(held | {group})):
            heading, text = f"Put {name} in {group}?", "It counts from their next login."
            return Confirmation(heading, text, "Add to the group", warnings)
        self._users.grant(name, group)
        self._announce(f", group {self.field('group')}")
        return self.done(f"{name} is in {group}, from their next login on.")

    def _revoke(self) -> Result:
        group, held, name = self.field("group"), self._groups_to_change(), self._name
        if (wanted := Membership.parse(group)).group not in (each.group for each in held):
            raise LookupError(f"{name} is not in {group}")
        if self.asks:
            return Confirmation(
                f"Take {name} out of {group}?",
                f"{self._will_end()}, so that they lose the group at once.",
                "Remove from the group",
                self._obstacles_in(held - {wanted}),
            )
        revoke = functools.partial(self._users.revoke, name, group)
        return self._change(revoke, f"{name} has left {group}.", f", group {group}")

    def _obstacles_in(self, groups: frozenset[Membership]) -> list[str]:
        return self._obstacles_with(
            identity=attrs.evolve(self._account.identity, memberships=groups)
        )

    def _obstacles_with(self, **changes: Any) -> list[str]:
        accounts = [
            attrs.evolve(each, **changes) if each is self._account else each
            for each in self.person.accounts
        ]
        return self.new_obstacles(attrs.evolve(self.person, accounts=accounts))
