"""What the adapters for web products have in common."""

from loginmod import (
    AccountLockedError,
    ConfigError,
    DirectoryUnavailableError,
    LoginError,
    Security,
)


def http_status(error: LoginError, otherwise: int) -> tuple[int, dict[str, str]]:
    """Return the status and the headers with which the web filter tells of an outage or a lock."""
    if isinstance(error, DirectoryUnavailableError):
        return 503, {}
    if isinstance(error, AccountLockedError) and error.retry_after:
        return 429, {"Retry-After": str(error.retry_after)}
    return otherwise, {}


def only_domain(security: Security, setting: str) -> str:
    """Return the domain for a product whose `setting` names none."""
    if len(names := security.domain_names) > 1:
        raise ConfigError(f"set {setting} to one of {', '.join(names)}")
    return names[0]
