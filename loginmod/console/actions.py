"""What the console's buttons do."""

from typing import ClassVar

from loginmod import AuthenticationManager, DirectoryUnavailableError, Security, Session
from loginmod.admin import Administration
from loginmod.web import Visit

#: Not an error: a user whom no directory can look up may have had tokens, which have now ended.
_UNKNOWN = "unknown-name"


class Actions:
    """One request's action. A mistake raises `ValueError`, `LookupError` or `ConfigError`."""

    #: What the page says afterwards, by the action's name.
    DONE: ClassVar[dict[str, str]] = {
        "end-session": "The session has ended.",
        "end-sessions": "The user's sessions and tokens have ended.",
        "unlock": "The locks are lifted.",
        "remove-totp": "The authenticator app is removed.",
        "remove-passkey": "The passkeys are removed.",
        "add-user": "The user is added.",
        "remove-user": "The user is removed.",
        "enable": "The user is enabled.",
        "disable": "The user is disabled.",
        "set-password": "The password is set.",
        "grant": "The user is in the group.",
        "revoke": "The user has left the group, and their sessions have ended.",
        _UNKNOWN: "No account was found under that name, and no session or lock.",
    }

    def __init__(
        self, security: Security, admin: Administration, domain: str, visit: Visit, by: Session
    ) -> None:
        self._security, self._admin, self._domain = security, admin, domain
        self._visit, self._by, self._form = visit, by, visit.request.form

    def run(self) -> str:
        """Do what the form asks, fire the event, and return the key of its message in `DONE`."""
        action, manager = (
            self._form.get("action", ""),
            AuthenticationManager(self._security, self._domain),
        )
        place = f"domain {self._domain}"
        found: object = True
        if action not in self.DONE or action == _UNKNOWN:
            raise ValueError("there is no such action")
        if action == "end-session":
            target = self._field("key")
            if not self._admin.end_session(self._domain, target):
                raise LookupError("that session has ended already")
        elif action == "unlock":
            name, address = self._field_if_given("name"), self._field_if_given("address")
            found = manager.unlock(name, address) or not name or self._is_known(name)
            target = " from ".join(filter(None, (name, address)))
        elif action == "end-sessions":
            found = manager.revoke_user(target := self._field("name")) or self._is_known(target)
        elif action in ("remove-totp", "remove-passkey"):
            target, kind = self._field("name"), action.removeprefix("remove-")
            directory = self._field_if_given("directory")
            if not self._admin.remove_factors(self._domain, target, kind, directory=directory):
                raise LookupError("the user has none")
            place = f"directory {directory}" if directory else place
        else:
            target, place = self._change_user(action), f"directory {self._field('directory')}"
        self._admin.announce(self._by, self._visit.client, action, f"{target} in {place}")
        return action if found else _UNKNOWN

    def _is_known(self, name: str) -> bool:
        try:
            return bool(self._admin.accounts(self._domain, name))
        except DirectoryUnavailableError as error:
            problem = f"Nothing was found under {name!r}, but it may be a login name: {error}"
            raise DirectoryUnavailableError(problem) from error

    def _change_user(self, action: str) -> str:
        users, name = self._security.users(self._field("directory")), self._field("name")
        password, must_change = self._form.get("password", ""), "must_change" in self._form
        if action == "add-user":
            users.add(name, password or None, must_change=must_change)
        elif action == "set-password":
            users.set_password(name, password, must_change=must_change)
        elif action in ("enable", "disable"):
            users.set_enabled(name, action == "enable")
        elif action == "remove-user":
            if "sure" not in self._form:
                raise ValueError("tick the box to remove the user")
            users.remove(name)
        else:
            change, group = users.grant if action == "grant" else users.revoke, self._field("group")
            change(name, group)
            return f"{name}, group {group}"
        return name

    def _field_if_given(self, name: str) -> str | None:
        return self._field(name) if self._form.get(name, "").strip() else None

    def _field(self, name: str) -> str:
        value = self._form.get(name, "").strip()
        if not value or len(value) > 600 or not value.isprintable():
            raise ValueError(f"the {name} is missing, too long or not printable")
        return value
