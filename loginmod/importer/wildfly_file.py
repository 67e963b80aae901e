"""Reading WildFly's realms: Elytron's security domains, and the realms behind `RealmDirect`.

Each realm becomes a `JavaModule` whose code is the element's name in angle brackets.
"""

from loginmod.engine.flags import Flag
from loginmod.formats.xml import Element
from loginmod.importer.java import JavaDomain, JavaModule

#: Attributes of a domain, or of its <realm>, that change who the user is or which roles they get.
_REWRITERS = (
    "realm-mapper",
    "role-mapper",
    "principal-transformer",
    "pre-realm-principal-transformer",
    "post-realm-principal-transformer",
)
#: The realms that check a password, and the attribute that usually holds their roles.
_REALMS = {"properties-realm": "groups", "jdbc-realm": "Roles", "ldap-realm": "Roles"}
_STOCK_FILES = {
    "ApplicationRealm": ("application-users.properties", "application-roles.properties"),
    "ManagementRealm": ("mgmt-users.properties", ""),
}


class _ObstacleError(Exception):
    """Part of a domain has no counterpart here."""


class Definitions:
    """Finds the elements that others refer to by name."""

    def __init__(self, root: Element) -> None:
        self._by_name: dict[str, list[Element]] = {}
        self._distinct: dict[tuple[str, str], list[Element]] = {}
        # Inside a rule, a <permission-set> refers to a set and does not define one.
        references = {
            each
            for element in root.walk()
            if element.name in ("permission-mapping", "constant-permission-mapper")
            for each in element.children
        }
        for element in root.walk():
            if element not in references:
                self._by_name.setdefault(element.attributes.get("name", ""), []).append(element)

    def find(self, name: str, kind: str) -> Element | None:
        """Return the element with this name whose tag ends in `kind`."""
        if (name, kind) not in self._distinct:
            self._distinct[name, kind] = self._search(name, kind)
        if len(found := self._distinct[name, kind]) > 1:
            raise _ObstacleError(f"{name} is defined twice, in different ways")
        return found[0] if found else None

    def _search(self, name: str, kind: str) -> list[Element]:
        found = [each for each in self._by_name.get(name, ()) if each.name.endswith(kind)]
        if kind == "-realm":
            # The older <security-realm> often has the same name as Elytron's realm.
            found = [each for each in found if each.name != "security-realm"]
        return list({_content(each): each for each in reversed(found)}.values())

    def need(self, name: str, kind: str) -> Element:
        if not name or (found := self.find(name, kind)) is None:
            raise _ObstacleError(f"the {kind.strip('-')} {name!r} is not in this file")
        return found


def _content(element: Element) -> str:
    return repr([(each.name, sorted(each.attributes.items())) for each in element.walk()])


def fill_realm_direct(module: JavaModule, realms: Definitions) -> None:
    """Give a `RealmDirect` module the options of the <security-realm> that it names."""
    name = module.options.pop("realm", "ApplicationRealm")
    module.options["digest-realm-name"] = name
    try:
        if realm := realms.find(name, "security-realm"):
            module.options |= _legacy_options(realm)
        elif name in _STOCK_FILES:
            module.remarks.append(f"{name} is not in this file; it is taken to be WildFly's own")
            for option, file in zip(("users", "groups"), _STOCK_FILES[name], strict=True):
                module.options[option] = file and f"${{jboss.server.config.dir}}/{file}"
        else:
            raise _ObstacleError(f"the security-realm {name!r} is not in this file")
    except _ObstacleError as error:
        module.obstacle = str(error)


def _legacy_options(realm: Element) -> dict[str, str]:
    users = realm.all("authentication", "properties")
    sections = realm.all("authentication") + realm.all("authorization")
    parts = [child for section in sections for child in section.children]
    if not users or {part.name for part in parts} - {"properties", "local", "truststore"}:
        raise _ObstacleError("its security-realm does not keep its users in properties files")
    options = {"users": _path(users[0]), "plain-text": users[0].attributes.get("plain-text", "")}
    for authorization in realm.all("authorization"):
        if authorization.attributes.get("map-groups-to-roles") != "false":
            for groups in authorization.all("properties"):
                options["groups"] = _path(groups)
    return options


def _path(element: Element) -> str:
    folder, path = element.attributes.get("relative-to"), element.attributes.get("path", "")
    return f"${{{folder}}}/{path}" if folder else path


def elytron_domain(element: Element, known: Definitions) -> JavaDomain:
    domain = JavaDomain(element.attributes["name"].strip(), element.line)
    try:
        domain.modules = _domain_modules(element, known)
    except _ObstacleError as error:
        domain.modules = [_blocked(element, error)]
    return domain


def realm_domains(root: Element, known: Definitions) -> list[JavaDomain]:
    """Make a domain of each realm, for a part of a file that has realms and no domain."""
    domains = []
    for realm in root.walk():
        if realm.name in _REALMS and "name" in realm.attributes:
            roles = realm.attributes.get("groups-attribute", _REALMS[realm.name])
            try:
                module = _realm_module(realm, roles, known)
            except _ObstacleError as error:
                module = _blocked(realm, error)
            module.remarks.append(f"no domain uses this realm; roles are taken from {roles!r}")
            domains.append(JavaDomain(realm.attributes["name"].strip(), realm.line, [module]))
    return domains


def _blocked(element: Element, error: _ObstacleError) -> JavaModule:
    return JavaModule.untranslatable(f"<{element.name}>", element.line, str(error))


def _domain_modules(domain: Element, known: Definitions) -> list[JavaModule]:
    # Without a realm-mapper, a password is always checked in the default realm.
    name = domain.attributes.get("default-realm", "")
    used = [each for each in domain.all("realm") if each.attributes.get("name") == name]
    if not used:
        raise _ObstacleError("it has no default-realm")
    for attribute in _REWRITERS:
        if attribute in domain.attributes or attribute in used[0].attributes:
            raise _ObstacleError(f"{attribute} has no counterpart here")
    if not (mapper := domain.attributes.get("permission-mapper")):
        raise _ObstacleError("it has no permission-mapper, so Elytron admits nobody")
    _check_all_may_log_in(mapper, known)
    roles = _role_attribute(used[0].attributes.get("role-decoder"), known)
    realm = _behind_caches(name, known)
    if realm.name != "aggregate-realm":
        modules = [_realm_module(realm, roles, known)]
    elif realm.attributes.keys() - {"name", "authentication-realm", "authorization-realm"}:
        raise _ObstacleError("its aggregate-realm has a transformer, or several realms for roles")
    else:
        first = _behind_caches(realm.attributes.get("authentication-realm", ""), known)
        second = _behind_caches(realm.attributes.get("authorization-realm", ""), known)
        modules = [_realm_module(first, None, known), _realm_module(second, roles, known)]
        modules[1].options["only-roles"] = "true"
    if "role-decoder" in domain.attributes:
        modules[0].remarks.append("the domain's own role-decoder is left out, with its roles")
    return modules


def _behind_caches(name: str, known: Definitions) -> Element:
    realm = known.need(name, "-realm")
    if realm.name == "caching-realm":
        return known.need(realm.attributes.get("realm", ""), "-realm")
    return realm


def _check_all_may_log_in(name: str, known: Definitions) -> None:
    """Elytron admits only a user whom the permission mapper gives LoginPermission."""
    if name == "default-permission-mapper" and known.find(name, "-permission-mapper") is None:
        return
    mapper = known.need(name, "-permission-mapper")
    if mapper.name == "constant-permission-mapper":
        rules, matches_all = [mapper], True
    else:
        rules = [rule for rule in mapper.all("permission-mapping") if not _is_for_anonymous(rule)]
        # Before `match-all` existed, a rule that named nobody was for everybody.
        matches_all = any(
            rule.attributes.get("match-all") == "true"
            or not (rule.all("role") or rule.all("principal"))
            for rule in rules
        )
    adds_up = mapper.attributes.get("mapping-mode", "first") in ("first", "or")
    if not (matches_all and adds_up and all(_gives_login(rule, known) for rule in rules)):
        raise _ObstacleError("its permission-mapper does not let every user log in")


def _is_for_anonymous(rule: Element) -> bool:
    names = [each.attributes.get("name") for each in rule.all("principal")]
    return names == ["anonymous"] and not rule.all("role") and "match-all" not in rule.attributes


def _gives_login(rule: Element, known: Definitions) -> bool:
    permissions = rule.all("permission")
    for name in (each.attributes.get("name", "") for each in rule.all("permission-set")):
        if defined := known.find(name, "permission-set"):
            permissions += defined.all("permission")
        elif name == "login-permission":
            # WildFly's own set, which a part of a file may leave out.
            return True
    classes = (each.attributes.get("class-name", "") for each in permissions)
    return any(name.endswith(".LoginPermission") for name in classes)


def _role_attribute(decoder: str | None, known: Definitions) -> str:
    """Return the name of the identity's attribute that holds its roles."""
    if decoder is None:
        return "Roles"
    if decoder == "groups-to-roles" and known.find(decoder, "-role-decoder") is None:
        return "groups"
    return known.need(decoder, "simple-role-decoder").attributes.get("attribute", "")


def _realm_module(realm: Element, roles: str | None, known: Definitions) -> JavaModule:
    """Flatten a realm into options. `roles` is the attribute with the roles, if they are wanted."""
    options = {name: value for name, value in realm.attributes.items() if name != "name"}
    if realm.name == "properties-realm":
        for users in realm.all("users-properties"):
            options |= {"users": _path(users), **_without(users, "path", "relative-to")}
        if options.pop("groups-attribute", "groups") == roles:
            for groups in realm.all("groups-properties"):
                options["groups"] = _path(groups)
    elif realm.name == "jdbc-realm":
        options |= _jdbc_options(realm, roles)
    elif realm.name == "ldap-realm":
        context = known.need(options.pop("dir-context", ""), "dir-context")
        options |= _without(context, "name") | _ldap_options(realm, roles)
        for credential in context.all("credential-reference"):
            options["password"] = credential.attributes.get("clear-text", "")
    return JavaModule(f"<{realm.name}>", Flag.REQUIRED.value, realm.line, options)


def _without(element: Element, *names: str) -> dict[str, str]:
    return {name: value for name, value in element.attributes.items() if name not in names}


def _jdbc_options(realm: Element, roles: str | None) -> dict[str, str]:
    options: dict[str, str] = {}
    sources = set()
    for query in realm.all("principal-query"):
        mappers = [child for child in query.children if child.name.endswith("-mapper")]
        mapped = query.all("attribute-mapping", "attribute")
        columns = [each for each in mapped if roles and each.attributes.get("to") == roles]
        if len(mappers) + ("mapper" in options) > 1 or len(columns) + ("index" in options) > 1:
            raise _ObstacleError("its jdbc-realm has several passwords, or several role columns")
        sql = query.attributes.get("sql", "")
        for mapper in mappers:
            options |= {"sql": sql, "mapper": mapper.name, **mapper.attributes}
        for column in columns:
            options |= {"sql for roles": sql, "index": column.attributes.get("index", "")}
        if mappers or columns:
            sources.add(query.attributes.get("data-source", ""))
    if len(sources) != 1:
        raise _ObstacleError("its jdbc-realm does not use exactly one data source")
    return options | {"data-source": sources.pop()}


def _ldap_options(realm: Element, roles: str | None) -> dict[str, str]:
    options: dict[str, str] = {}
    for mapping in realm.all("identity-mapping"):
        options |= _without(mapping, "iterator-filter", "new-identity-parent-dn")
        if mapping.all("user-password-mapper"):
            options["user-password-mapper"] = "true"
        mapped = mapping.all("attribute-mapping", "attribute")
        wanted = [each for each in mapped if roles and roles == _target(each)]
        if len(wanted) > 1:
            raise _ObstacleError("its ldap-realm takes roles from several attributes")
        for attribute in wanted:
            options |= _without(attribute, "to") | {"has-roles": "true"}
    return options


def _target(attribute: Element) -> str:
    return attribute.attributes.get("to") or attribute.attributes.get("from", "dn")
