"""Extra building blocks for module authors, which the built-in modules also use."""

from loginmod.accounts.api_token_table import ApiTokenTable
from loginmod.accounts.enrolments import Enrolment, Enrolments
from loginmod.accounts.new_factors import note_new_factor, take_new_factor
from loginmod.accounts.passkey_table import Passkey
from loginmod.accounts.passkeys import Passkeys
from loginmod.accounts.pending_enrolment import PendingEnrolment
from loginmod.accounts.policy import PasswordPolicy
from loginmod.accounts.registry import IdentityRegistry
from loginmod.accounts.replacing import replace_password
from loginmod.accounts.tokens import Token, Tokens
from loginmod.contracts.directory import EXPLICIT_ONLY, Directories
from loginmod.contracts.revoker import Revoker
from loginmod.database.url import DatabaseUrl
from loginmod.formats.properties import read_lists
from loginmod.model.client import Network
from loginmod.model.errors import mark_as_guess
from loginmod.modules.external_password import ExternalPassword

__all__ = [
    "EXPLICIT_ONLY",
    "ApiTokenTable",
    "DatabaseUrl",
    "Directories",
    "Enrolment",
    "Enrolments",
    "ExternalPassword",
    "IdentityRegistry",
    "Network",
    "Passkey",
    "Passkeys",
    "PasswordPolicy",
    "PendingEnrolment",
    "Revoker",
    "Token",
    "Tokens",
    "mark_as_guess",
    "note_new_factor",
    "read_lists",
    "replace_password",
    "take_new_factor",
]
