"""How a paused login names a class.

A user's class is saved under its Python path. One of ours is saved under a tag, which stays the
same when its file moves, so that a login can pause on one release and resume on the next.
"""

import sys

_PACKAGE = "loginmod"

#: The tags, under the module that now defines each. A tag is the name of its class.
_TAGS_BY_MODULE = {
    "accounts.api_tokens": "ApiToken",
    "accounts.enrolments": "Enrolment",
    "accounts.passkey_table": "Passkey",
    "accounts.pending_enrolment": "PendingEnrolment",
    "accounts.policy": "ConfiguredPolicy PasswordPolicy PolicyOptions",
    "accounts.registry": "IdentityRegistry",
    "accounts.tokens": "Series Token Tokens",
    "analysis.findings": "Finding",
    "analysis.report": "Report",
    "config.security": "Security",
    "contracts.check": "LoginRequest",
    "contracts.credentials": """
        AnonymousCredentials ApiTokenCredentials Credentials PasskeyCredentials PasswordCredentials
        RememberMeCredentials SystemCredentials TrustedClientCredentials TrustedCredentials
    """,
    "contracts.module": "Traits",
    "contracts.running": "DeferredWrite",
    "contracts.store": "Record",
    "database.url": "DatabaseUrl",
    "manager.permissions": "Decision Permissions",
    "manager.users": "User",
    "model.callbacks": """
        Callback ChoiceCallback CodeCallback ConfirmationCallback DisplayCallback NameCallback
        PasskeyCallback PasswordCallback
    """,
    "model.client": "Client Network",
    "model.errors": """
        AccessDeniedError AccountDisabledError AccountExpiredError AccountLockedError
        AccountStateError AddressDeniedError AlreadyLoggedInError ApiAccessDeniedError
        BadCredentialsError CodeRequiredError DirectoryUnavailableError InputRequiredError
        LoginError NoIdentityError PasswordExpiredError PasswordRefusedError SessionEndedError
        StoreUnavailableError UnsavedValueError UnsupportedCredentialsError WrongAnswerError
    """,
    "model.group_mapping": "GroupMapping",
    "model.identity": "Identity",
    "model.membership": "Membership",
    "model.permission": "Permission",
    "model.subject": "Principal RolePrincipal Subject UserPrincipal",
    "model.trace": "Call",
    "model.values": "Secret",
    "modules.pam": "_Prompt",
    "modules.radius": "_Address _Challenge",
}
#: If you rename a class that has a tag, list its old name here.
_RENAMED = {"Chore": "DeferredWrite", "LostValueError": "UnsavedValueError"}

_MODULE_BY_TAG = {
    tag: f"{_PACKAGE}.{module}" for module, tags in _TAGS_BY_MODULE.items() for tag in tags.split()
}


def name_of(cls: type) -> list[str]:
    """Return the module and the name under which to save a class. A tag's module is "loginmod"."""
    has_tag = _MODULE_BY_TAG.get(cls.__qualname__) == cls.__module__
    return [_PACKAGE if has_tag else cls.__module__, cls.__qualname__]


def find(module: str, name: str) -> object:
    """Return the class that was saved under this name, or None. This imports nothing."""
    found = _at_path(module, name)
    # Format 1 saved our classes under their paths, such as "loginmod.core.identity". If such a path
    # no longer exists, the class's name is its tag.
    if found is None and module.partition(".")[0] == _PACKAGE:
        tag = _RENAMED.get(name, name)
        return _at_path(_MODULE_BY_TAG.get(tag, ""), tag)
    return found


def _at_path(module: str, qualified_name: str) -> object:
    found: object = sys.modules.get(module)
    for part in qualified_name.split("."):
        found = getattr(found, "__dict__", {}).get(part)
    return found
