"""Finding a person and what keeps them out. Private, since it changes with the console's pages."""

from collections.abc import Sequence

from loginmod.accounts.finding import MAX_ID
from loginmod.admin.administration import Administration, web_domain_first
from loginmod.admin.finding_people import Found, in_each, search
from loginmod.admin.items import Item
from loginmod.admin.obstacles import obstacles
from loginmod.admin.person import Person, PersonReader
from loginmod.analysis.report import site_if_any
from loginmod.contracts.credentials import PasswordCredentials
from loginmod.contracts.origins import source_of
from loginmod.contracts.summaries import AccountSummary
from loginmod.engine.domain import domain_of
from loginmod.manager.realm import Realm, realm_of
from loginmod.model.account import Account
from loginmod.model.account_snapshots import accounts_of
from loginmod.model.errors import DirectoryUnavailableError
from loginmod.model.identity import Identity
from loginmod.model.text import fault
from loginmod.sessions.revocations import covers
from loginmod.sessions.session import Session, stored

__all__ = ["AccountSummary", "HelpDesk", "Item", "Person"]


class HelpDesk(Administration):
    @property
    def domains(self) -> Sequence[str]:
        return web_domain_first(self._security)

    def end_sessions(self, domain: str, user: Identity) -> int:
        """End one account's sessions and tokens, and return the number of sessions.

        An identity without a directory stands for everybody who has that id.
        """
        realm = realm_of(self._security, domain)
        return realm.revoker.revoke_account(realm, Account.of(user))

    def search(
        self, text: str, *, directory: str | None = None, after: str = "", limit: int = 50
    ) -> list[Found]:
        """Search every directory, or one, for users who have each word in a name or address.

        Each directory gives up to `limit` users, and the one whose whole name this is. One that is
        down says so in its result. Text that is over the limits raises `ValueError`.
        """
        security, domain = self._security, domain_of(self._security, self.domains[0])
        names = security.directory_names if directory is None else [directory]
        directories = list(map(security.directory, names))
        return in_each(directories, lambda each: search(each, domain, text.strip(), after, limit))

    def person(
        self, username: str, *, directory: str | None = None, domain: str | None = None
    ) -> Person:
        """Return what is known about the user with this id or login name, in one domain or all.

        If several directories have the name, give `directory`, or get the first that verifies it.
        """
        if problem := fault(username.strip(), MAX_ID):
            raise ValueError(f"the name {problem}")
        if directory is not None:
            self._security.directory(directory)
        reader = PersonReader(self._realms(self.domains), username, directory)
        return reader.person(self._realms([domain] if domain else self.domains), self.refusals())

    def obstacles(self, person: Person) -> list[str]:
        """Return a sentence for each thing that keeps the person from signing in.

        No server is asked, so a changed copy of the person shows what that change would do.
        """
        realms = self._realms(list(person.sessions) or self.domains)
        return list(dict.fromkeys(obstacles(person, realms)))

    def is_own(self, session: Session, user: Identity) -> bool:
        """True if the session's login relied on this account, if only for its groups."""
        directories, account = (
            realm_of(self._security, self.domains[0]).directories,
            Account.of(user),
        )
        own = accounts_of(session.real_identity, stored(session).state.snapshots)
        if covers(account, own, directories):
            return True
        try:
            source = source_of(account, directories)
        except DirectoryUnavailableError:
            # Only an account of that very name can have been provisioned for the session's user.
            return session.real_identity.is_named(user.user_id)
        return source is not None and covers(source, own, directories)

    def can_link(self, directory: str) -> bool:
        """True if `Passwords.create_link` serves this directory's users, in the first domain."""
        if (site := site_if_any(self._security)) is None or not site.password_link_url:
            return False
        verifying = site.realm.domain.verifying_directories(PasswordCredentials)
        return any(each.name == directory and each.can_reset_passwords() for each in verifying)

    def _realms(self, names: Sequence[str]) -> list[Realm]:
        return [realm_of(self._security, name) for name in names]
