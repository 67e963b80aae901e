"""`loginmod.check` and the report that it returns."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import attrs

from loginmod.analysis.connections import FIXES, Connection, try_all
from loginmod.analysis.deployment import deployment_findings, rated_for_deployment
from loginmod.analysis.findings import Finding, finding, key_of, rated
from loginmod.analysis.pasted import option_findings
from loginmod.analysis.provisioning import provisioning_findings
from loginmod.analysis.stacks import StackCheck
from loginmod.config.blueprint import blueprint_of
from loginmod.config.groups import named_stacks
from loginmod.config.loader import build, read_blueprint
from loginmod.config.security import Security
from loginmod.config.silences import Silences
from loginmod.config.stacks import read_edition
from loginmod.contracts import class_methods
from loginmod.contracts.credentials import Credentials, RememberMeCredentials
from loginmod.engine.domain import domain_of
from loginmod.engine.tree import Group
from loginmod.formats.convert import Places
from loginmod.formats.extras import can_import_web
from loginmod.formats.node import PASSWORD_IN_URL, Node
from loginmod.manager.realm import realm_of
from loginmod.model.errors import ConfigError
from loginmod.model.values import Secret

if TYPE_CHECKING:
    from loginmod.web.filter.site import Site


@attrs.frozen
class Report:
    """The result of `check`. A report is true unless it contains an error or a warning."""

    ways: Mapping[str, Mapping[str, Sequence[str]]]
    """The combinations of modules that can log a user in, by domain and kind of credentials."""
    findings: Sequence[Finding]
    """The problems that were found and are not silenced, in line order."""
    connections: Sequence[Connection]
    """The result of each attempt to reach a server. Empty unless `connect` was true."""

    def __bool__(self) -> bool:
        return all(found.severity == "note" for found in self.findings)


def check(path: str | os.PathLike[str], *, connect: bool = False, deploy: bool = False) -> Report:
    """Load the configuration file at `path` and return a report of its problems.

    Raise `ConfigError` if the file does not load. Servers are contacted only if `connect` is true.
    With `deploy`, also report what a production site should not have.
    """
    with build(read_blueprint(path)) as security:
        return examine(security, connect=connect, deploy=deploy)


def examine(security: Security, *, connect: bool = False, deploy: bool = False) -> Report:
    """Return the report on a configuration that is loaded."""
    # Imported here, so that `import loginmod` does not load the hashing libraries.
    from loginmod.analysis.files import file_findings

    blueprint = blueprint_of(security)
    root, places = blueprint.root, blueprint.places
    stacks = {
        name: StackCheck(domain_of(security, name), places.of) for name in security.domain_names
    }
    found = [each for stack in stacks.values() for each in stack.findings()]
    site = site_if_any(security)
    if site is not None:
        found += web_findings(site, stacks[site.realm.domain.name], places)
    found += provisioning_findings([domain_of(security, name) for name in stacks], places)
    found += _unused_stacks(security, root)
    found += _uncallable_hooks(security, places)
    found += _not_rechecked(security, places)
    found += _clear_secrets(security, places)
    found += [rated(each, read_edition(root)) for each in _values(places, security)]
    found += file_findings(security, places)
    silences = Silences(root)
    # With a site, this finding's place is `web`, but people also look for it under `store`.
    if (site is not None or deploy) and not silences.cover("memory-store", "store"):
        found += _memory_store(security, site, places)
    if deploy:
        found += deployment_findings(security, site, stacks)
        found = [rated_for_deployment(each) for each in found]
    tried = try_all(security, site) if connect else []
    for owner, connection in tried:
        if step := connection.failed_step:
            message = f"{connection.target} failed at {step}: {connection.reason}"
            found.append(finding("unreachable", places.of(owner), message, FIXES[step]))
    shown = [each for each in dict.fromkeys(found) if not silences.cover(each.id, each.place)]
    return Report(
        {name: stack.ways() for name, stack in stacks.items()},
        sorted(shown, key=lambda each: each.line),
        [connection for _, connection in tried],
    )


def _memory_store(security: Security, site: "Site | None", places: Places) -> Iterator[Finding]:
    if not security.store.shared:
        message = "sessions and locks are kept in each process's memory, and end with it"
        node, domain = places.of(site or security.store), site.realm.domain.name if site else None
        yield finding("memory-store", node, message, "give the store a url", domain)


def _unused_stacks(security: Security, root: Node) -> Iterator[Finding]:
    roots = (domain_of(security, name).root for name in security.domain_names)
    entries = (slot.content for each in roots for slot in each.walk())
    used = {entry.stack_name for entry in entries if isinstance(entry, Group)}
    for name, node in named_stacks(root).items():
        if name not in used:
            message = f"no domain uses the stack {name}, so its modules neither run nor are checked"
            yield finding("unused-stack", node, message, f"add the entry `stack: {name}` to one")


def _uncallable_hooks(security: Security, places: Places) -> Iterator[Finding]:
    for domain in (domain_of(security, name) for name in security.domain_names):
        for entry in domain.entries:
            for each, hook in itertools.product(entry.chain, class_methods.NAMES):
                if not class_methods.can_be_called(each.module, hook):
                    message = f"{each.name}.{hook}() cannot take the arguments that it will get"
                    arguments = ", ".join(class_methods.arguments_of(hook))
                    fix = f"define it with @classmethod, as {hook}(cls, {arguments})"
                    found = finding("uncallable-hook", places.of(entry), message, fix, domain.name)
                    yield rated(found, domain.edition)


def _not_rechecked(security: Security, places: Places) -> Iterator[Finding]:
    for name in security.domain_names:
        realm = realm_of(security, name)
        for directory in realm.domain.verifying_directories():
            if realm.sessions.timeouts.recheck and not directory.can_look_up():
                message = (
                    f"directory {directory.name} cannot look users up, so a session outlasts "
                    "a change to its account"
                )
                fix = "give it a service account or a find_user method, or shorten absolute_timeout"
                yield finding("no-recheck", places.of(directory), message, fix, name)


def _clear_secrets(security: Security, places: Places) -> Iterator[Finding]:
    for name in security.domain_names:
        for entry in domain_of(security, name).entries:
            if _has_clear_secrets(entry.acting.options):
                message = f"{entry.acting.name} stores its users' secrets unencrypted"
                fix = "give it `keys`, and then run `loginmod totp reencrypt`"
                yield finding("clear-totp-secrets", places.of(entry), message, fix, name)


def _has_clear_secrets(options: object) -> bool:
    if (enrolments := getattr(options, "enrolments", None)) is None:
        return False
    # Imported this late, so that a configuration without SQL does not load SQLAlchemy.
    from loginmod.accounts.enrolments import Enrolments, keys_of

    return isinstance(enrolments, Enrolments) and not keys_of(enrolments)


def site_if_any(security: Security) -> "Site | None":
    if not can_import_web():
        return None
    from loginmod.web.filter.site import site_of

    try:
        return site_of(security)
    except ConfigError:
        return None


def is_offered(kind: type[Credentials], site: "Site") -> bool:
    """True if a plugin gives these credentials. One of the site's own may, without saying so."""
    return any(
        any(issubclass(each, kind) for each in plugin.gives)
        or not (plugin.gives or type(plugin).__module__.startswith("loginmod."))
        for plugin in site.plugins
    )


def web_findings(site: "Site", stack: StackCheck, places: Places) -> Iterator[Finding]:
    from loginmod.web.filter.built_in import BuiltInPlugin

    domain, options = site.realm.domain.name, site.options
    for plugin in site.plugins:
        for kind in plugin.gives:
            if not stack.admits(kind):
                message = (
                    f"this plugin gives {kind.kind} credentials, which get nobody into {domain}"
                )
                fix = f"add a module that accepts {kind.__name__}, or remove the plugin"
                yield finding("unaccepted-credentials", places.of(plugin), message, fix, domain)
        needs_proxy = isinstance(plugin, BuiltInPlugin) and plugin.needs_proxy
        if needs_proxy and not (options.trusted_proxies or options.trust_unix_socket):
            message, fix = "no peer may send this plugin's header", "set web.trusted_proxies"
            yield finding("no-trusted-proxy", places.of(plugin), message, fix, domain)
        if isinstance(plugin, BuiltInPlugin) and plugin.admits_the_public:
            message = "anybody can get an account at this issuer, and sign in with it"
            fix = "set require_claims, such as {hd: example.org}, or use `accounts: directory`"
            yield finding("open-provider", places.of(plugin), message, fix, domain)
    remembers = stack.remembering_entry
    if remembers and site.form_path and not is_offered(RememberMeCredentials, site):
        message = "the login form has no checkbox to be remembered, since no plugin sets the cookie"
        fix = "add remember-me to web.chain"
        yield stack.found("no-remember-me-plugin", remembers, message, fix)
    if not stack.has_second_factor and any(
        constraint.second_factor for constraint in options.constraints
    ):
        message = f"a constraint needs a second factor, and no module of {domain} checks one"
        yield finding("no-factor-to-ask", places.of(site), message, "add totp or passkey", domain)


def _values(places: Places, security: Security) -> Iterator[Finding]:
    for value, node in places.values:
        key = key_of(node)
        enclosing_domains = (
            name
            for name in security.domain_names
            if node.path.lower().startswith(f"domains.{name}.".lower())
        )
        domain = next(enclosing_domains, None)
        yield from option_findings(key, value, node, domain)
        if (key, value) == ("tls", "none"):
            message = "passwords and tokens may be sent in clear"
            yield finding("no-tls", node, message, "remove `tls: none`, and give ca_file", domain)
        elif key == "password_format" and value in ("plain", "literal"):
            message, fix = "passwords are stored as plain text", "replace them: see `loginmod hash`"
            yield finding("plain-text-passwords", node, message, fix, domain)
        elif _shows_secret(value, node):
            fix = "write ${NAME} or ${file:PATH} instead"
            yield finding("secret-in-file", node, f"{key} has a secret written in it", fix, domain)


def _shows_secret(value: object, node: Node) -> bool:
    if not isinstance(raw := node.raw.value, str):
        return False
    # Replace each ${...} reference with its default, the only part of its value that is in the
    # file.
    written = re.sub(r"(?<!\$)\$\{[^}]*?(?::-([^}]*))?\}", r"\1", raw)
    if isinstance(value, Secret):
        return bool(written.strip())
    return "://" in written and any(map(any, PASSWORD_IN_URL.findall(written)))
