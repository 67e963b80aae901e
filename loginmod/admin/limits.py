"""What narrows or closes a stack's ways in: the domain's checks, and the web chain."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from loginmod.analysis.report import is_offered
from loginmod.checks.access import AccessCheck, AddressCheck, ApiCheck
from loginmod.checks.lockout import BruteForceCheck
from loginmod.contracts.check import Check
from loginmod.contracts.credentials import (
    BUILT_IN,
    LOCAL,
    ApiTokenCredentials,
    PasswordCredentials,
    SystemCredentials,
)
from loginmod.manager.realm import Realm
from loginmod.model.permission import Permission

if TYPE_CHECKING:
    from loginmod.web.filter.site import Site

_EVERYONE, _NOBODY = map(Permission.parse, ("Everyone", "Nobody"))
_NAMES: dict[type[Check], str] = {
    AccessCheck: "access",
    AddressCheck: "address",
    ApiCheck: "api",
    BruteForceCheck: "brute-force",
}


class WayLimit(NamedTuple):
    text: str
    #: True if it lets nobody through.
    closes: bool = False


def name_of_check(check: Check) -> str:
    return _NAMES.get(type(check), type(check).__name__)


def limits_on(kind: str, realm: Realm, site: "Site | None") -> Iterator[WayLimit]:
    """Yield what applies to every login with this kind of credentials, beyond the stack."""
    site = site if site and site.realm is realm else None
    is_local = BUILT_IN.get(kind) in LOCAL
    for check in realm.checks:
        if type(check) not in _NAMES:
            yield WayLimit(f"the check {name_of_check(check)} may refuse it")
        elif isinstance(check, ApiCheck):
            yield from _for_api_clients(check, kind, site)
        elif isinstance(check, AccessCheck) and not is_local:
            if (whom := _admitted(check.options.allow, check.options.deny)) != "everyone":
                yield WayLimit(f"the access check admits {whom}", whom == "nobody")
        elif isinstance(check, AddressCheck) and not is_local:
            yield _addresses(check)
    known = BUILT_IN.get(kind)
    if site and known and known is not SystemCredentials and not is_offered(known, site):
        yield WayLimit("no plugin of the web chain offers it, so only a program can use it")


def _for_api_clients(check: ApiCheck, kind: str, site: "Site | None") -> Iterator[WayLimit]:
    plugins = site.plugins if site else ()
    are_api = [each.api for each in plugins if kind in (given.kind for given in each.gives)]
    # Where no plugin is involved, the calling program says whether its client is an API's.
    applies = any(are_api or [kind in (PasswordCredentials.kind, ApiTokenCredentials.kind)])
    if applies and (whom := _admitted(check.options.allow, check.options.deny)) != "everyone":
        closes = whom == "nobody" and bool(are_api) and all(are_api)
        yield WayLimit(f"through an API client, the api check admits {whom}", closes)


def _admitted(allow: Sequence[Permission], deny: Sequence[Permission]) -> str:
    allowed = [each for each in allow if each != _NOBODY and each not in deny]
    if not allowed or _EVERYONE in deny:
        return "nobody"
    whom = "everyone" if _EVERYONE in allowed else f"only {either(allowed)}"
    denied = [each for each in deny if each != _NOBODY]
    return f"{whom} except {either(denied)}" if denied else whom


def _addresses(check: AddressCheck) -> WayLimit:
    options = check.options
    rules = {f"user:{name}": networks for name, networks in options.users.items()}
    rules |= {f"role:{name}": networks for name, networks in options.roles.items()}
    if options.others is not None:
        rules["other users" if rules else "users"] = options.others
    parts = (
        f"{whom} only from {either(networks)}" if networks else f"{whom} from nowhere"
        for whom, networks in rules.items()
    )
    closes = options.others is not None and not any(rules.values())
    return WayLimit(f"the address check admits {'; '.join(parts)}", closes)


def either(values: Iterable[object]) -> str:
    return " or ".join(map(str, values))
