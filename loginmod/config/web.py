"""Reading the `web` section. Imported only if there is one, since it needs the `web` extra."""

import itertools
from collections.abc import Mapping

from loginmod.config.plugins import PluginKind, construct, read_entry, read_options
from loginmod.formats.convert import Converter, schema
from loginmod.formats.extras import require_extra
from loginmod.formats.node import Node
from loginmod.manager.realm import Realm
from loginmod.model.text import fold
from loginmod.web import plugins, sso
from loginmod.web.filter.plugin import Plugin
from loginmod.web.filter.questions import QuestionPage
from loginmod.web.filter.signing_out import Logout
from loginmod.web.filter.site import Site, SiteOptions
from loginmod.web.plugins.form import Form
from loginmod.web.sso.provider import Provider

_CONSOLE = {"console": "loginmod.console.plugin:Console"}
_BUILT_IN = dict(sorted((plugins.BUILT_IN | sso.BUILT_IN | _CONSOLE).items()))
_EXTRAS = sso.EXTRAS | {
    "account": ("web", "babel", "ua_parser"),
    "monitoring": ("monitoring", "prometheus_client"),
}
PLUGINS = PluginKind("plugin", Plugin, "loginmod.plugins", _BUILT_IN, _EXTRAS)
KEYS = ("enabled", "silence", "domain", "chain")


def read_site(node: Node, realms: Mapping[str, Realm], converter: Converter) -> Site:
    fields = node.fields([*KEYS, *schema(SiteOptions)])
    options = converter.build(SiteOptions, node.without(*KEYS))
    for key in fields.keys() & {"languages", "translations"}:
        require_extra("web", fields[key], "babel")
    realm = _realm(node, realms)
    if "chain" not in fields:
        return _assemble(
            realm, options, [(converter.placed(Form(Form.Options()), node), node)], node
        )
    chain = []
    for item in fields["chain"].items():
        if found := read_entry(PLUGINS, "plugin", item, converter, "silence"):
            name, cls, given = found
            if cls.needs_public_url and options.public_url is None:
                raise item.error(f"{name} needs web.public_url, for the address to come back to")
            plugin = construct(cls, item, read_options(cls, given, converter))
            chain.append((converter.placed(plugin, item), item))
    if not chain:
        raise fields["chain"].error("at least one enabled plugin is needed")
    _keep_apart([(plugin, item) for plugin, item in chain if isinstance(plugin, Provider)])
    return _assemble(realm, options, chain, node)


def _keep_apart(providers: list[tuple[Provider, Node]]) -> None:
    """Refuse two providers with the same name, or whose users would be merged by accident.

    The same user name at two providers may map to one account only if both set `user_id`.
    """
    for (first, _), (second, place) in itertools.combinations(providers, 2):
        if first.name == second.name:
            raise place.error(f"two plugins are named {first.name!r}; give one a 'name'")
        stated = first.options.user_id and second.options.user_id
        # One issuer's ID tokens and access tokens name the same people.
        issuers = [getattr(each.options, "issuer", each) for each in (first, second)]
        one_issuer = issuers[0] == issuers[1] and first.starts_session != second.starts_session
        if fold(first.template) == fold(second.template) and not (stated or one_issuer):
            raise place.error(
                f"john of {first.name} and john of {second.name} would be one account. If they "
                'are one person, give both plugins user_id: "{username}"; if not, give one of '
                f'them another, such as "{second.name}:{{username}}"'
            )


def _realm(node: Node, realms: Mapping[str, Realm]) -> Realm:
    if (given := node.fields().get("domain")) is None:
        if len(realms) > 1:
            raise node.missing("domain")
        return next(iter(realms.values()))
    if (name := given.text().strip()) not in realms:
        raise given.unknown("domain", realms)
    return realms[name]


def _assemble(
    realm: Realm, options: SiteOptions, chain: list[tuple[Plugin, Node]], node: Node
) -> Site:
    site = construct(Site, node, realm, options, tuple(plugin for plugin, _ in chain), node.file)
    # /dologin only has to demand a login, which is what the base `Plugin` does.
    own = {
        Plugin: options.dologin_path,
        QuestionPage: options.code_path,
        Logout: options.logout_path,
    }
    for cls, path in own.items():
        chain.insert(0, (plugin := cls(None), node))
        plugin.paths = [path]
    for plugin, place in chain:
        try:
            site.route(plugin)
        except ValueError as error:
            raise place.error(str(error)) from None
    return site
