"""The buttons that work for a user of any directory: sessions, tokens, locks, factors and links."""

from collections.abc import Callable, Mapping

import attrs

from loginmod import AuthenticationManager, Client, DirectoryUnavailableError
from loginmod.admin.help_desk import Item, Person
from loginmod.console.action import Actions, in_domains
from loginmod.console.results import Confirmation, Done, NewLink, Result, counted, listed

_TOKENS = ("api-token", "remember-me")
_HOUR, _DAY = 3600, 86400


class AccessActions(Actions):
    def by_name(self) -> Mapping[str, Callable[[], Result]]:
        return {
            "end-session": self._end_session,
            "end-sessions": self._end_sessions,
            "revoke-token": self._revoke_token,
            "unlock": self._unlock,
            "remove-totp": lambda: self._remove_factor("totp"),
            "remove-passkey": lambda: self._remove_factor("passkey"),
            "create-link": self._create_link,
        }

    def _items(self, person: Person, *kinds: str) -> list[Item]:
        here = set(self.domains)
        return [each for each in person.items if each.kind in kinds and here & set(each.domains)]

    def _end_session(self) -> Result:
        key = self.field("key")
        for domain in self.domains:
            if self.admin.end_session(domain, key):
                self.announce(key, in_domains([domain]))
                return Done("The session has ended.")
        raise LookupError("that session has ended already")

    def _end_sessions(self) -> Result:
        if not self.asks:
            return self._ended()
        text = f"{self._held()} will end{self.scope}. That does not stop a new login."
        ends_own = self.admin.domains[0] in self.domains and self.is_own(self.person.identity)
        warnings = ["This signs you out too."] if ends_own else []
        heading = f"End the sessions and tokens of {self.person.identity.user_id}?"
        return Confirmation(heading, text[0].upper() + text[1:], "End them", warnings)

    def _held(self) -> str:
        sessions = sum(len(self.person.sessions[domain]) for domain in self.domains)
        tokens = len(self._items(self.person, *_TOKENS))
        held = [counted(sessions, "session"), counted(tokens, "token")]
        browsers = len(self._items(self.person, "trusted-browser"))
        return listed([*held, f"the trust in {counted(browsers, 'browser')}"] if browsers else held)

    def _ended(self) -> Done:
        person, name, is_one = self.person, self.field("name"), self.field_if_given("directory")
        people = [person] if is_one else self.people
        held = [self._items(each, *_TOKENS, "trusted-browser") for each in people]
        found = {(item.kind, item.id) for each in held for item in each}

        def end_in(domain: str) -> int:
            if is_one and (person.accounts or person.sessions[domain] or found or person.outages):
                return self.admin.end_sessions(domain, person.identity)
            return 0 if is_one else AuthenticationManager(self.security, domain).revoke_user(name)

        counts = self._in_each_domain(end_in, "session", "ended")
        who, tokens = person.identity.user_id, sum(kind in _TOKENS for kind, _ in found)
        if not (any(counts.values()) or found):
            return self._nothing(f"{who} had no session or token to end{self.scope}.")
        self.announce(name, action="end-sessions")
        ended = f"{self.tally(counts, 'session')} and {counted(tokens, 'token')}"
        browsers = len(found) - tokens
        more = f" No longer trusted: {counted(browsers, 'browser')}." if browsers else ""
        return self.done(f"Ended {ended} of {who}.{more}")

    def _in_each_domain(self, act: Callable[[str], int], noun: str, verb: str) -> dict[str, int]:
        """Act in every domain, even after an outage in one. Then raise that outage."""
        counts, outage = {}, None
        for domain in self.domains:
            try:
                counts[domain] = act(domain)
            except DirectoryUnavailableError as error:
                outage = outage or error
        if outage and any(counts.values()):
            self.progress.append(f"{verb.capitalize()} {self.tally(counts, noun)}.")
        if outage:
            raise outage
        return counts

    def _nothing(self, text: str) -> Done:
        """Say why nothing was found, which may be that there is no such user."""
        person, name = self.person, self.field("name")
        if person.outages:
            raise DirectoryUnavailableError(
                f"Nothing was found under {name!r}, but it may be a login name, or the rest may be"
                f" out of reach: {'; '.join(person.outages)}"
            )
        if not (person.accounts or person.items):
            text = f"No account was found under the name {name}, and nothing to act on."
        return self.done(text, had_no_effect=True)

    def _revoke_token(self) -> Result:
        id, user = self.field("id"), self.person.identity
        token = next(
            (each for each in self._items(self.person, "api-token") if each.id == id), None
        )
        if token and self.asks:
            text = f"{token.description} of {user.user_id}: programs that use it will stop working."
            return Confirmation("Revoke this token?", text, "Revoke it")
        if not (token and self.security.tokens(token.domains[0]).revoke(id, user)):
            raise self._missing("that token has ended already")
        self.announce(f"{user.user_id}, token {id}", in_domains(token.domains))
        return self.done(f"{token.description} is revoked.")

    def _missing(self, text: str) -> Exception:
        if self.person.outages:
            return DirectoryUnavailableError(f"Nothing was changed: {self.person.outages[0]}")
        return LookupError(text)

    def _unlock(self) -> Result:
        name, address = self.field_if_given("name"), self.field_if_given("address")
        try:
            Client(address)
        except ValueError:
            raise ValueError(f"{address} is not an IP address") from None
        # The manager lifts these too, but cannot count them.
        on_codes = {e for p in (self.people if name else ()) for e in self._items(p, "code-lock")}

        def unlock_in(domain: str) -> int:
            lifted = AuthenticationManager(self.security, domain).unlock(name, address)
            is_first = (domain == next(d for d in self.domains if d in e.domains) for e in on_codes)
            return lifted + sum(is_first)

        counts = self._in_each_domain(unlock_in, "lock", "lifted")
        target = " from ".join(filter(None, (name, address)))
        if not any(counts.values()):
            text = f"There was no lock on {target} to lift{self.scope}."
            if name and self._items(self.person, "address-lock"):
                text += " The lock on their address has its own button, under Locks."
            return self._nothing(text) if name else Done(text, had_no_effect=True)
        self.announce(target)
        text = f"Lifted {self.tally(counts, 'lock')} on {target}."
        return self.done(text) if name else Done(text)

    def _remove_factor(self, kind: str) -> Result:
        person, user, id = self.person, self.person.identity, self.field_if_given("id")
        if person.namesakes and not self.field_if_given("directory") and user.directory:
            raise ValueError(f"several accounts are named {user.user_id}; open the one you mean")
        self.refuse_if_own(user, "remove your own second factor here")
        factors = [each for each in self._items(person, kind) if id in (None, each.id)]
        if not factors:
            raise self._missing(f"{user.user_id} has no such second factor")
        what = (
            "the authenticator app" if kind == "totp" else listed([f.description for f in factors])
        )
        if self.asks:
            rest = [each for each in person.items if each not in factors]
            shared = sorted({domain for each in factors for domain in each.domains})
            where = f" in {listed(shared)}" if len(self.admin.domains) > 1 else ""
            return Confirmation(
                f"Remove {what} of {user.user_id}?",
                f"It will stop working{where}, and cannot be brought back. Be sure who is asking.",
                "Remove it",
                self.new_obstacles(attrs.evolve(person, items=rest)),
                f"The device is lost: also end {self._held()}{self.scope}",
            )
        if not sum(self._remove(each) for each in factors):
            raise LookupError("it has been removed already")
        self.announce(self.field("name"), f"directory {user.directory}" if user.directory else "")
        self.progress.append(f"Removed {what} of {user.user_id}.")
        if "end_sessions" in self.form:
            self.progress.append(self._ended().text)
        return self.done(" ".join(self.progress))

    def _remove(self, factor: Item) -> int:
        user = self.person.identity
        domain = next(each for each in self.domains if each in factor.domains)
        return self.admin.remove_factors(
            domain, self.field("name"), factor.kind, directory=user.directory, id=factor.id
        )

    def _create_link(self) -> Result:
        person, user = self.person, self.person.identity
        if not person.accounts:
            raise self._missing(f"no directory has the user {user.user_id}")
        # An invitation may lie unread over a weekend. Somebody who has rung is waiting.
        is_invitation = person.accounts[0].state == "no password"
        seconds, lifetime = (3 * _DAY, "3 days") if is_invitation else (_HOUR, "1 hour")
        passwords = self.security.passwords(self.admin.domains[0])
        url = passwords.create_link(self.field("name"), directory=user.directory, lifetime=seconds)
        self.announce(user.user_id, f"directory {user.directory}")
        return NewLink(user.user_id, url, lifetime)
