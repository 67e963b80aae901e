"""Stacks of login modules, declared in YAML.

Each name is imported when it is first used, so that a program loads only the parts it needs.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from loginmod import admin as admin
    from loginmod import authoring as authoring
    from loginmod import events
    from loginmod import testing as testing
    from loginmod import web as web
    from loginmod.accounts.api_tokens import ApiToken
    from loginmod.analysis.findings import Finding
    from loginmod.analysis.report import Report, check
    from loginmod.config.loader import load
    from loginmod.config.security import Security
    from loginmod.contracts.check import Check, LoginRequest
    from loginmod.contracts.credentials import (
        AnonymousCredentials,
        ApiTokenCredentials,
        Credentials,
        PasskeyCredentials,
        PasswordCredentials,
        RememberMeCredentials,
        SystemCredentials,
        TrustedClientCredentials,
        TrustedCredentials,
    )
    from loginmod.contracts.directory import Directory
    from loginmod.contracts.module import DelegatingModule, LoginModule, Traits
    from loginmod.contracts.running import explain
    from loginmod.contracts.second_factor import SecondFactor
    from loginmod.contracts.store import Record, Store
    from loginmod.manager.api_tokens import ApiTokens
    from loginmod.manager.context import LoginContext
    from loginmod.manager.events import Listener
    from loginmod.manager.manager import AuthenticationManager
    from loginmod.manager.passwords import Passwords
    from loginmod.manager.permissions import Decision, Permissions
    from loginmod.manager.users import User, Users
    from loginmod.model.advice import advice_on
    from loginmod.model.callbacks import (
        Callback,
        ChoiceCallback,
        CodeCallback,
        ConfirmationCallback,
        DisplayCallback,
        NameCallback,
        PasskeyCallback,
        PasswordCallback,
    )
    from loginmod.model.client import Client
    from loginmod.model.errors import (
        AccessDeniedError,
        AccountDisabledError,
        AccountExpiredError,
        AccountLockedError,
        AccountStateError,
        AddressDeniedError,
        AlreadyLoggedInError,
        ApiAccessDeniedError,
        BadCredentialsError,
        CodeRequiredError,
        ConfigError,
        DirectoryUnavailableError,
        InputRequiredError,
        LoginError,
        PasswordExpiredError,
        PasswordRefusedError,
        SessionEndedError,
        StoreUnavailableError,
        UnsupportedCredentialsError,
        WrongAnswerError,
    )
    from loginmod.model.identity import Identity
    from loginmod.model.membership import Membership, RolesExtractor
    from loginmod.model.shared_state import NAME_KEY, PASSWORD_KEY
    from loginmod.model.subject import Principal, RolePrincipal, Subject, UserPrincipal
    from loginmod.model.trace import Call, format_trace
    from loginmod.model.values import Secret
    from loginmod.sessions.current import UserLogFilter, current_session, use_session
    from loginmod.sessions.session import Session

__version__ = "0.3.0"

__all__ = [
    "NAME_KEY",
    "PASSWORD_KEY",
    "AccessDeniedError",
    "AccountDisabledError",
    "AccountExpiredError",
    "AccountLockedError",
    "AccountStateError",
    "AddressDeniedError",
    "AlreadyLoggedInError",
    "AnonymousCredentials",
    "ApiAccessDeniedError",
    "ApiToken",
    "ApiTokenCredentials",
    "ApiTokens",
    "AuthenticationManager",
    "BadCredentialsError",
    "Call",
    "Callback",
    "Check",
    "ChoiceCallback",
    "Client",
    "CodeCallback",
    "CodeRequiredError",
    "ConfigError",
    "ConfirmationCallback",
    "Credentials",
    "Decision",
    "DelegatingModule",
    "Directory",
    "DirectoryUnavailableError",
    "DisplayCallback",
    "Finding",
    "Identity",
    "InputRequiredError",
    "Listener",
    "LoginContext",
    "LoginError",
    "LoginModule",
    "LoginRequest",
    "Membership",
    "NameCallback",
    "PasskeyCallback",
    "PasskeyCredentials",
    "PasswordCallback",
    "PasswordCredentials",
    "PasswordExpiredError",
    "PasswordRefusedError",
    "Passwords",
    "Permissions",
    "Principal",
    "Record",
    "RememberMeCredentials",
    "Report",
    "RolePrincipal",
    "RolesExtractor",
    "SecondFactor",
    "Secret",
    "Security",
    "Session",
    "SessionEndedError",
    "Store",
    "StoreUnavailableError",
    "Subject",
    "SystemCredentials",
    "Traits",
    "TrustedClientCredentials",
    "TrustedCredentials",
    "UnsupportedCredentialsError",
    "User",
    "UserLogFilter",
    "UserPrincipal",
    "Users",
    "WrongAnswerError",
    "advice_on",
    "check",
    "current_session",
    "events",
    "explain",
    "format_trace",
    "load",
    "use_session",
]


_SUBMODULES = ("admin", "authoring", "events", "testing", "web")
#: The same imports as above, for run time.
_NAMES_BY_MODULE = {
    "accounts.api_tokens": ["ApiToken"],
    "analysis.findings": ["Finding"],
    "analysis.report": ["Report", "check"],
    "config.loader": ["load"],
    "config.security": ["Security"],
    "contracts.check": ["Check", "LoginRequest"],
    "contracts.credentials": [
        "AnonymousCredentials",
        "ApiTokenCredentials",
        "Credentials",
        "PasskeyCredentials",
        "PasswordCredentials",
        "RememberMeCredentials",
        "SystemCredentials",
        "TrustedClientCredentials",
        "TrustedCredentials",
    ],
    "contracts.directory": ["Directory"],
    "contracts.module": ["DelegatingModule", "LoginModule", "Traits"],
    "contracts.running": ["explain"],
    "contracts.second_factor": ["SecondFactor"],
    "contracts.store": ["Record", "Store"],
    "manager.api_tokens": ["ApiTokens"],
    "manager.context": ["LoginContext"],
    "manager.events": ["Listener"],
    "manager.manager": ["AuthenticationManager"],
    "manager.passwords": ["Passwords"],
    "manager.permissions": ["Decision", "Permissions"],
    "manager.users": ["User", "Users"],
    "model.advice": ["advice_on"],
    "model.callbacks": [
        "Callback",
        "ChoiceCallback",
        "CodeCallback",
        "ConfirmationCallback",
        "DisplayCallback",
        "NameCallback",
        "PasskeyCallback",
        "PasswordCallback",
    ],
    "model.client": ["Client"],
    "model.errors": [
        "AccessDeniedError",
        "AccountDisabledError",
        "AccountExpiredError",
        "AccountLockedError",
        "AccountStateError",
        "AddressDeniedError",
        "AlreadyLoggedInError",
        "ApiAccessDeniedError",
        "BadCredentialsError",
        "CodeRequiredError",
        "ConfigError",
        "DirectoryUnavailableError",
        "InputRequiredError",
        "LoginError",
        "PasswordExpiredError",
        "PasswordRefusedError",
        "SessionEndedError",
        "StoreUnavailableError",
        "UnsupportedCredentialsError",
        "WrongAnswerError",
    ],
    "model.identity": ["Identity"],
    "model.membership": ["Membership", "RolesExtractor"],
    "model.shared_state": ["NAME_KEY", "PASSWORD_KEY"],
    "model.subject": ["Principal", "RolePrincipal", "Subject", "UserPrincipal"],
    "model.trace": ["Call", "format_trace"],
    "model.values": ["Secret"],
    "sessions.current": ["UserLogFilter", "current_session", "use_session"],
    "sessions.session": ["Session"],
}


def _import(name: str) -> object:
    if name in _SUBMODULES:
        return importlib.import_module(f"loginmod.{name}")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"loginmod.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'loginmod' has no attribute {name!r}")


if not TYPE_CHECKING:
    # A type checker that saw this would accept every misspelt name.
    __getattr__ = _import


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_SUBMODULES})
