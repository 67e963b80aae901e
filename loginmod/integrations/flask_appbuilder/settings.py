"""The setting `LOGINMOD`, and the product's own settings that bear on it."""

import logging
import os
from typing import Any, Self

import attrs
from flask_appbuilder.const import AUTH_DB, AUTH_LDAP

import loginmod
from loginmod.integrations.common import only_domain

log = logging.getLogger("loginmod")


@attrs.frozen(kw_only=True)
class Settings:
    security_file: str | os.PathLike[str]
    domain: str | None = None
    adopt_users: bool = attrs.field(default=False, validator=attrs.validators.instance_of(bool))

    @classmethod
    def read(cls, config: Any) -> Self:
        if config.get("AUTH_TYPE", AUTH_DB) not in (AUTH_DB, AUTH_LDAP):
            raise loginmod.ConfigError("with loginmod, set AUTH_TYPE to AUTH_LDAP or AUTH_DB")
        for key in config.get("AUTH_ROLES_MAPPING", ()):
            if "=" in key:
                log.warning("AUTH_ROLES_MAPPING takes loginmod's roles, and not DNs: %r", key)
        try:
            return cls(**config.get("LOGINMOD", {}))
        except TypeError as error:
            raise loginmod.ConfigError(f"the setting LOGINMOD: {error.args[0]}") from None

    def load(self) -> tuple[loginmod.Security, str]:
        """Return the configuration, with the web filter that serves the domain, and the domain."""
        if (domain := self.domain) is None:
            with loginmod.load(self.security_file) as security:
                domain = only_domain(security, "LOGINMOD['domain']")
        return loginmod.load(self.security_file, web_domain=domain), domain
