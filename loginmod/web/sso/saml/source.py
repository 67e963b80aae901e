"""Keeping the identity provider's metadata current."""

import time

from loginmod.model.errors import ConfigError, DirectoryUnavailableError
from loginmod.web.sso.client import DocumentCache
from loginmod.web.sso.saml.identity_provider import IdentityProvider
from loginmod.web.sso.saml.metadata import SamlOptions

#: Anybody can send a message that makes us look for new keys, so that has a rate limit: one fetch
#: a minute, or for large metadata one for each of these many bytes per second.
_BYTES_PER_SECOND = 100_000


class MetadataSource:
    def __init__(self, options: SamlOptions) -> None:
        self._options = options
        self._from_file = options.read_provider() if options.metadata_file else None
        self._fetched = DocumentCache(self._read)

    def get(self, *, fresh: bool = False) -> IdentityProvider:
        """Return the provider. Set `fresh` if it may have a new key."""
        provider, size = self._fetched.get()
        if fresh or provider.valid_until <= time.time():
            provider, _ = self._fetched.get(newer_than=max(60, size / _BYTES_PER_SECOND))
        if provider.valid_until <= time.time():
            raise DirectoryUnavailableError(
                f"the metadata of {provider.entity_id} has expired: its validUntil has passed"
            )
        return provider

    def _read(self) -> tuple[IdentityProvider, int]:
        if self._from_file is None:
            return self._options.read_provider()
        # A file is read again only when it has expired. A job may have replaced it meanwhile.
        if self._from_file[0].valid_until <= time.time():
            try:
                self._from_file = self._options.read_provider()
            except ConfigError as error:
                raise DirectoryUnavailableError(str(error)) from None
        return self._from_file
