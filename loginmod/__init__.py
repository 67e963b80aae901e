"""Stacks of login modules, declared in YAML."""

from loginmod.config.loader import load
from loginmod.config.security import Security
from loginmod.core.callbacks import Callback, CodeCallback, NameCallback, PasswordCallback
from loginmod.core.context import LoginContext
from loginmod.core.credentials import Credentials, PasswordCredentials, TrustedCredentials
from loginmod.core.directory import Directory
from loginmod.core.errors import (
    AccessDeniedError,
    AccountDisabledError,
    AccountExpiredError,
    AccountLockedError,
    AccountStateError,
    AlreadyLoggedInError,
    BadCredentialsError,
    ConfigError,
    DirectoryUnavailableError,
    LoginError,
    PasswordExpiredError,
    StoreUnavailableError,
    UnsupportedCredentialsError,
)
from loginmod.core.identity import Identity
from loginmod.core.membership import Membership, RolesExtractor
from loginmod.core.module import LoginModule
from loginmod.core.scope import explain
from loginmod.core.shared_state import NAME_KEY, PASSWORD_KEY
from loginmod.core.store import Record, Store
from loginmod.core.subject import Principal, RolePrincipal, Subject, UserPrincipal
from loginmod.core.trace import Call, format_trace
from loginmod.core.values import Secret

__version__ = "0.1.0"

__all__ = [
    "NAME_KEY",
    "PASSWORD_KEY",
    "AccessDeniedError",
    "AccountDisabledError",
    "AccountExpiredError",
    "AccountLockedError",
    "AccountStateError",
    "AlreadyLoggedInError",
    "BadCredentialsError",
    "Call",
    "Callback",
    "CodeCallback",
    "ConfigError",
    "Credentials",
    "Directory",
    "DirectoryUnavailableError",
    "Identity",
    "LoginContext",
    "LoginError",
    "LoginModule",
    "Membership",
    "NameCallback",
    "PasswordCallback",
    "PasswordCredentials",
    "PasswordExpiredError",
    "Principal",
    "Record",
    "RolePrincipal",
    "RolesExtractor",
    "Secret",
    "Security",
    "Store",
    "StoreUnavailableError",
    "Subject",
    "TrustedCredentials",
    "UnsupportedCredentialsError",
    "UserPrincipal",
    "explain",
    "format_trace",
    "load",
]
