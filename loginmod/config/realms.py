"""Reading a domain's session timeouts, checks, listeners and substitution rules."""

from collections.abc import Iterator, Sequence
from typing import cast

from loginmod.accounts.policy import PasswordPolicy
from loginmod.checks.lockout import BruteForceCheck
from loginmod.config.plugins import PluginKind, construct, read_entry, read_options
from loginmod.contracts.check import Check
from loginmod.contracts.directory import Directories
from loginmod.contracts.revoker import Revoker
from loginmod.contracts.store import Store
from loginmod.engine.domain import Domain
from loginmod.formats.convert import Converter
from loginmod.formats.node import Node
from loginmod.manager.audit_log import AuditLog
from loginmod.manager.events import Event, Listener, Listeners
from loginmod.manager.permissions import Permissions
from loginmod.manager.realm import Realm, SubstitutionRule
from loginmod.manager.revoker import DomainsRevoker
from loginmod.sessions.recheck import Rechecker
from loginmod.sessions.session import Sessions, Timeouts

KEYS = ("sessions", "checks", "listeners", "substitution")

CHECKS = PluginKind(
    "check",
    Check,
    "loginmod.checks",
    {
        "access": "loginmod.checks.access:AccessCheck",
        "address": "loginmod.checks.access:AddressCheck",
        "api": "loginmod.checks.access:ApiCheck",
        "brute-force": "loginmod.checks.lockout:BruteForceCheck",
    },
)
LISTENERS = PluginKind(
    "listener",
    Listener,  # type: ignore[type-abstract]
    "loginmod.listeners",
    {
        "audit-log": "loginmod.manager.audit_log:AuditLog",
        "session-log": "loginmod.manager.session_log:SessionLog",
    },
)


def read_realm(
    domain: Domain, node: Node, converter: Converter, permissions: Permissions, rechecker: Rechecker
) -> Realm:
    fields = {key: node.empty(key) for key in KEYS} | node.fields()
    store = cast(Store, converter.provided[Store])
    return Realm(
        domain=domain,
        store=store,
        directories=cast(Directories, converter.provided[Directories]),
        sessions=Sessions(store, domain.name, converter.build(Timeouts, fields["sessions"])),
        checks=tuple(_read_checks(fields["checks"], converter)),
        listeners=_read_listeners(fields["listeners"], converter, domain),
        rules=converter.convert(tuple[SubstitutionRule, ...], fields["substitution"]),
        permissions=permissions,
        password_policy=cast(PasswordPolicy, converter.provided[PasswordPolicy]),
        revoker=cast(DomainsRevoker, converter.provided[Revoker]),
        rechecker=rechecker,
    )


def _read_checks(section: Node, converter: Converter) -> Iterator[Check]:
    names = [item if item.is_text else item.fields().get("check") for item in section.items()]
    own = [name for name in names if name and name.text().strip().lower() == "brute-force"]
    if len(own) > 1:
        raise own[1].error(
            "brute-force is listed twice; use per_user and per_address for more limits"
        )
    # The brute-force check is on by default. Only a `brute-force` entry changes or disables it.
    if not own:
        yield BruteForceCheck(read_options(BruteForceCheck, section.empty("options"), converter))
    for item in section.items():
        if found := read_entry(CHECKS, "check", item, converter):
            _, cls, options = found
            yield construct(cls, item, read_options(cls, options, converter))


def _read_listeners(section: Node, converter: Converter, domain: Domain) -> Listeners:
    listeners = Listeners()
    for item in section.items():
        if found := read_entry(LISTENERS, "listener", item, converter, "order"):
            _, cls, options = found
            listener = construct(cls, item, read_options(cls, options, converter))
            order = None if item.is_text else item.fields().get("order")
            kinds: Sequence[type[Event]] = [Event]
            if isinstance(listener, AuditLog):
                kinds = listener.KINDS
                domain.observers.append(listener.observe)
            for kind in kinds:
                listeners.add(listener.handle, kind, converter.convert(int, order) if order else 0)
    return listeners
