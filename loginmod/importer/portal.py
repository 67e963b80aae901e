"""Translators for the login modules of the GateIn and eXo portals."""

import re

from loginmod.engine.flags import RULES
from loginmod.importer.output import Json, OptionReader, UntranslatableError, Verifier

#: The usual delegates of GateIn's SSO module. Each accepts a user whom an SSO agent has already
#: authenticated.
SSO_CLASSES = (
    r"org\.gatein\.(sso\.agent\.login\.(SSO|SAML2Integration)"
    r"|(security\.)?sso\.spnego\.SPNEGO(SSO)?)LoginModule"
)
#: Like the SSO modules, these accept a user whom a web filter has already authenticated.
OAUTH_CLASSES = r"(org\.gatein\.security|io\.meeds|org\.exoplatform)\.oauth\.jaas\.OAuthLoginModule"


def sso_delegate(source: OptionReader) -> list[Json]:
    source.ignore("password-stacking", "delegateClassName")
    delegate = source.module.options.get("delegateClassName", "").strip()
    if delegate and not re.fullmatch(rf"{SSO_CLASSES}|[$#]\{{.*\}}", delegate):
        raise UntranslatableError("its delegate is not one of GateIn's own")
    # Default to disabled when the property is not set, as GateIn does.
    enabled = re.sub(r"^\$\{(\w+)\}$", r"${\1:-false}", source.text("enabled", "false"))
    if "${" not in enabled:
        enabled = "true" if source.switch("enabled") else "false"
    source.warn("the delegate is `trusted`, for the users of a single sign-on web plugin")
    options = {"enabled": enabled, "delegate": "trusted", "directory": _directory(source)}
    return [source.entry("sso-delegate", **options)]


def sso(source: OptionReader) -> list[Json]:
    source.ignore("password-stacking")
    return [source.entry("trusted", directory=_directory(source))]


def disabled_users(source: OptionReader) -> list[Json]:
    if not all(re.match(r"org\.(exoplatform|gatein)\.|io\.meeds\.", o.code) for o in source.others):
        raise UntranslatableError("another module's user would not be checked against the portal's")
    return source.leave_out("the directory `portal` refuses a disabled user by itself")


def remember_me(source: OptionReader) -> list[Json]:
    _directory(source)
    source.ignore("singleLogin")
    source.warn("the portal's remember-me cookies do not carry over; users log in once more")
    return [source.entry("remember-me")]


def init_shared_state(source: OptionReader) -> list[Json]:
    source.refuse_early_end()
    _directory(source)
    return [source.entry("init-shared-state")]


def shared_state(source: OptionReader) -> list[Json]:
    source.earlier.append(Verifier(source.flag, portal=True))
    return [source.entry("shared-state", directory=_directory(source))]


def custom_membership(source: OptionReader) -> list[Json]:
    source.refuse_early_end()
    _directory(source)
    if not source.earlier and source.must_pass:
        source.warn("no password is checked before custom-membership, so only SSO gets anybody in")
    kind, group = source.text("membershipType", "member"), source.text("groupId", "/platform/users")
    return [source.entry("custom-membership", membership_type=kind, group_id=group)]


def registering(source: OptionReader) -> list[Json]:
    directory, single = _directory(source), source.word("singleLogin") in ("yes", "true")
    entries = [source.entry("identity-registering", directory=directory, single_login=single)]
    # The Java module accepts an already verified user only from the portal's own modules, whereas
    # ours accepts one from any module.
    after_non_portal = any(
        not (each.portal or RULES[each.flag].pass_stops) for each in source.earlier
    )
    if after_non_portal and not source.module.code.endswith("IdentitySetLoginModule"):
        if not source.must_pass:
            raise UntranslatableError(
                "it would adopt a user from a module that is not the portal's"
            )
        entries.insert(0, source.entry("password", directory=directory))
    source.earlier.append(Verifier(source.flag, portal=True))
    return entries


def _directory(source: OptionReader) -> str:
    """Add a placeholder directory for the portal's users, and return its name.

    The portal stores its users itself, so the Java file does not say where they are.
    """
    source.ignore("portalContainerName", "realmName", "debug")
    if "portal" not in source.output.directories:
        source.warn("the directory `portal` stands for the portal's users: fill it, or replace it")
    name = source.output.variable("PORTAL_DB_URL", "the portal's users; by default users.db")
    return source.output.directory(
        "portal", {"type": "sql", "url": f"${{{name}:-sqlite:///users.db}}"}
    )
