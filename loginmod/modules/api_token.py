"""The `api-token` module."""

import contextlib

import attrs

from loginmod.accounts.api_token_table import ApiTokenTable
from loginmod.accounts.api_tokens import ApiToken
from loginmod.accounts.finding import find_again
from loginmod.contracts.credentials import ApiTokenCredentials
from loginmod.contracts.directory import Directories, Directory
from loginmod.contracts.module import LoginModule
from loginmod.contracts.running import explain
from loginmod.database.url import DatabaseUrl
from loginmod.model.account import Account
from loginmod.model.identity import Identity


class ApiTokenModule(LoginModule):
    """Logs in the owner of a personal API token."""

    accepts = (ApiTokenCredentials,)

    @attrs.frozen
    class Options:
        resources: contextlib.ExitStack
        directories: Directories
        directory: Directory | None = None
        url: DatabaseUrl | None = None
        max_days: float = attrs.field(
            default=366, validator=[attrs.validators.gt(0), attrs.validators.le(36_600)]
        )
        tokens: ApiTokenTable = attrs.field(init=False)

        @tokens.default
        def _tokens(self) -> ApiTokenTable:
            tokens = ApiTokenTable(self.url, self.directory, self.directories, self.max_days)
            self.resources.callback(tokens.close)
            return tokens

    options: Options
    _token: ApiToken | None = None

    def login(self) -> bool:
        if not isinstance(self.credentials, ApiTokenCredentials):
            return False
        token = self.options.tokens.find(self.domain, self.credentials.token)
        identity = find_again(token.user, self.options.directories, "token")
        self.shared_state.publish(attrs.evolve(identity, role_limit=token.roles))
        self._token = token
        explain(f"the token {token.name!r} of {Account.of(identity)}")
        return True

    def after_success(self) -> None:
        if self._token:
            self.options.tokens.note_use(self._token)

    @classmethod
    def on_user_revoked(cls, options: Options, domain: str, user: Identity) -> None:
        for token in options.tokens.of_user(domain, user):
            options.tokens.remove(domain, token.id)

    @classmethod
    def check_connection(cls, options: Options) -> bool:
        options.tokens.of_user("", Identity("nobody"))
        return True
