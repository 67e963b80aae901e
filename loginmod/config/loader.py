"""Reading a whole configuration file."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs

from loginmod.accounts.policy import PasswordPolicy
from loginmod.config import realms
from loginmod.config.blueprint import Blueprint
from loginmod.config.groups import check_named_stacks
from loginmod.config.password_policy import read_policy
from loginmod.config.plugins import PluginKind, construct, is_enabled, read_options
from loginmod.config.security import Security
from loginmod.config.silences import Silences
from loginmod.config.stacks import read_domain
from loginmod.config.store import read_store
from loginmod.config.variables import expand
from loginmod.contracts.directory import Directories, Directory
from loginmod.contracts.revoker import Revoker
from loginmod.contracts.store import Store
from loginmod.database.url import DatabaseUrl, read_url
from loginmod.directories import BUILT_IN
from loginmod.formats.convert import Converter, Places
from loginmod.formats.extras import require_extra
from loginmod.formats.mapping import from_mapping
from loginmod.formats.node import Node
from loginmod.formats.text import MAX_FILE, decode, read_bytes
from loginmod.formats.yaml_parser import parse_yaml
from loginmod.manager.permissions import Permissions
from loginmod.manager.revoker import DomainsRevoker
from loginmod.manager.users import Users, own_users
from loginmod.model.errors import ConfigError
from loginmod.model.values import FrozenMap
from loginmod.sessions.recheck import Rechecker

DIRECTORIES = PluginKind("directory type", Directory, "loginmod.directories", BUILT_IN)  # type: ignore[type-abstract]

ConfigSource = str | os.PathLike[str] | Mapping[str, Any]

_TOP_KEYS = (
    *("edition", "directories", "store", "stacks", "domains"),
    *("permissions", "password_policy", "web", "silence"),
)
_DOMAIN_KEYS = ("enabled", "silence", "directory", "modules", "roles_extractor", *realms.KEYS)


def load(path: ConfigSource, *, web_domain: str | None = None) -> Security:
    """Read and check a configuration, or raise `ConfigError`. No server is contacted.

    `path` is the path of a YAML file, or a mapping with the same content.

    `web_domain` is for adapters that always need the web filter. If the configuration has no `web`
    section, it gets a login form for that domain. If its `web` section serves another domain,
    `ConfigError` is raised.
    """
    return build(read_blueprint(path)) if web_domain is None else load_for_server(path, web_domain)


def load_for_server(path: ConfigSource, domain: str | None) -> Security:
    """Like `load`, but if the file has no `web` section, add a login form for `domain`."""
    blueprint = read_blueprint(path)
    if "web" not in (root := blueprint.root).fields():
        web = root.empty("web")
        blueprint.root = root.adding(
            "web", web.adding("domain", domain).raw.value if domain else {}
        )
    security = build(blueprint)
    # Imported here, since it needs the `web` extra.
    from loginmod.web.filter.site import site_of

    served = site_of(security).realm.domain.name
    if domain not in (None, served):
        security.close()
        raise ConfigError(f"the web section is for the domain {served!r}", root.file)
    return security


def read_blueprint(path: ConfigSource) -> Blueprint:
    if isinstance(path, Mapping):
        root, data = from_mapping(path), None
    else:
        data, file = read_bytes(Path(path), MAX_FILE), str(Path(path))
        root = parse_yaml(decode(data, file), file)
    # A mapping's placeholder file name has no folder, so paths are relative to the working
    # directory.
    base = Path(root.file).absolute().parent
    # Keys that start with `x-` are only a place for anchors.
    root = root.without(*(key.lower() for key in root.mapping() if key.lower().startswith("x-")))
    root = attrs.evolve(root, expand=functools.partial(expand, base=base))
    return Blueprint(root, Places(), data)


def build(blueprint: Blueprint) -> Security:
    root, places = blueprint.root, blueprint.places
    base = Path(root.file).absolute().parent
    top = {key: root.empty(key) for key in _TOP_KEYS} | root.fields(_TOP_KEYS)
    converter = Converter(
        base, {DatabaseUrl: functools.partial(read_url, base=base)}, places=places
    )

    with contextlib.ExitStack() as resources:
        store = resources.enter_context(contextlib.closing(read_store(top["store"], converter)))
        converter.placed(store, top["store"])
        revoker = DomainsRevoker()
        provided: dict[object, object] = {
            Store: store,
            Revoker: revoker,
            PasswordPolicy: read_policy(root, converter),
            contextlib.ExitStack: resources,
        }
        converter = attrs.evolve(converter, provided=provided)
        directories = {
            name: resources.enter_context(contextlib.closing(_directory(name, node, converter)))
            for name, node in _enabled(top["directories"], converter)
        }
        converter = _with_directories(converter, directories, top["directories"])
        converter = _with_users(converter, own_users(directories.values(), revoker))
        permissions = converter.build(Permissions, top["permissions"])
        check_named_stacks(root)
        domains, rechecker = {}, Rechecker(store, directories)
        for name, node in _enabled(top["domains"], converter):
            own = blueprint.converters[name] = _with_default_directory(converter, node)
            domains[name] = realms.read_realm(
                read_domain(name, node, own, root), node, own, permissions, rechecker
            )
        if not domains:
            raise top["domains"].error("at least one enabled domain is needed")
        for realm in domains.values():
            revoker.realms.append(realm)
            resources.callback(realm.sweeper.stop)
            resources.callback(realm.holds.stop)
        site = None
        if "web" in root.fields() and is_enabled(top["web"], converter):
            require_extra("web", top["web"], "werkzeug", "jinja2", "waitress")
            from loginmod.config.web import read_site

            site = converter.placed(read_site(top["web"], domains, converter), top["web"])
        # Only `check` uses the `silence` keys, but a misspelt id must be an error at load time.
        Silences(root)
        owned = contextlib.ExitStack()
        security = Security(
            root.file, domains, directories, store, permissions, site, owned, blueprint
        )
        for plugin in site.plugins if site else ():
            plugin.attach(security)
        owned.push(resources.pop_all())
        return security


def _enabled(section: Node, converter: Converter) -> Iterator[tuple[str, Node]]:
    for name, node in section.mapping().items():
        # Names become parts of store keys, where a slash separates them from a user id.
        if len(name) > 64 or re.search(r"[/\x00-\x1f]", name):
            raise node.error("a name has at most 64 characters and no slash", at_key=True)
        if is_enabled(node, converter):
            yield name, node


def _directory(name: str, node: Node, converter: Converter) -> Directory:
    fields = node.fields()
    if "type" not in fields:
        raise node.missing("type")
    _, cls = DIRECTORIES.find(fields["type"])
    options = read_options(cls, node.without("type", "enabled", "silence"), converter)
    return converter.placed(construct(cls, node, name, options), node)


def _with_directories(
    converter: Converter, directories: Mapping[str, Directory], section: Node
) -> Converter:
    def read(node: Node) -> Directory:
        name = node.text().strip()
        if name in directories:
            return directories[name]
        if name in section.mapping():
            raise node.error(f"the directory {name!r} is disabled")
        raise node.unknown("directory", directories)

    provided = {**converter.provided, Directories: FrozenMap(directories)}
    # Count disabled directories too, so that disabling one cannot make another the default.
    if len(directories) == len(section.mapping()) == 1:
        (provided[Directory],) = directories.values()
    return attrs.evolve(
        converter, readers={**converter.readers, Directory: read}, provided=provided
    )


def _with_users(converter: Converter, users: Mapping[str, Users]) -> Converter:
    def read(node: Node) -> Users:
        name = converter.convert(Directory, node).name
        if name not in users:
            raise node.error(f"{name!r} is not a writable SQL directory in loginmod's own schema")
        return users[name]

    # As in `security.users()`, the name may be left out if there is only one.
    only: dict[object, object] = {Users: next(iter(users.values()))} if len(users) == 1 else {}
    readers, provided = {**converter.readers, Users: read}, {**converter.provided, **only}
    return attrs.evolve(converter, readers=readers, provided=provided)


def _with_default_directory(converter: Converter, node: Node) -> Converter:
    if default := node.fields(_DOMAIN_KEYS).get("directory"):
        directory = converter.convert(Directory, default)
        converter = attrs.evolve(converter, provided={**converter.provided, Directory: directory})
    return converter
