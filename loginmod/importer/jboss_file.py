"""Reading the security domains of JBoss's `login-config.xml` and WildFly's `standalone.xml`."""

import re

from loginmod.formats.xml import Element
from loginmod.importer.java import JavaDomain, JavaModule
from loginmod.importer.wildfly_file import (
    Definitions,
    elytron_domain,
    fill_realm_direct,
    realm_domains,
)

REALM_DIRECT = r"(?i:RealmDirect)|org\.jboss\.as\.security\.RealmDirectLoginModule"

_DOMAINS = ("security-domain", "application-policy")
#: Child elements of a domain that need no placeholder: <authentication> is translated, and the
#: others do not affect who can log in or with which roles.
_HARMLESS = ("authentication", "audit", "jsse")
#: Domains that come with the server, and have no login module of their own.
_STOCK = ("jboss-web-policy", "jboss-ejb-policy", "jaspitest")


def jboss_domains(root: Element) -> list[JavaDomain]:
    known = Definitions(root)
    named = [each for each in root.walk() if each.name in _DOMAINS and "name" in each.attributes]
    domains = [
        elytron_domain(each, known) if each.all("realm") else _domain(each) for each in named
    ]
    inside = {each for element in named for each in element.walk()}
    loose = [each for each in root.walk() if each.name == "login-module" and each not in inside]
    if modules := list(map(_module, loose)):
        name = modules[0].options.get("realmName", "imported")
        domains.append(JavaDomain(name, modules[0].line, modules))
    for module in (module for domain in domains for module in domain.modules):
        if re.fullmatch(REALM_DIRECT, module.code):
            fill_realm_direct(module, known)
    return domains or realm_domains(root, known)


def _domain(element: Element) -> JavaDomain:
    name = element.attributes["name"].strip()
    codes = {each.attributes.get("code") for each in element.walk() if each.name == "login-module"}
    if name in _STOCK and codes <= {"Dummy"}:
        return JavaDomain(name, element.line, left_out="it comes with the server, for its own use")
    modules = list(map(_module, element.all("authentication", "login-module")))
    logs_in = "extends" in element.attributes or any(
        e.name == "login-module" for e in element.walk()
    )
    others = [child for child in element.children if not _is_harmless(child)] if logs_in else []
    for other in others:
        obstacle = f"<{other.name}> has no counterpart here"
        modules.append(JavaModule.untranslatable(other.name, other.line, obstacle))
    if "extends" in element.attributes:
        obstacle = "this policy extends another, whose modules go here"
        modules.insert(0, JavaModule.untranslatable("extends", element.line, obstacle))
    return JavaDomain(name, element.line, modules)


def _is_harmless(part: Element) -> bool:
    codes = {policy.attributes.get("code") for policy in part.children}
    return part.name in _HARMLESS or (part.name == "authorization" and codes <= {"Delegating"})


def _module(element: Element) -> JavaModule:
    code, flag = element.attributes.get("code", ""), element.attributes.get("flag", "required")
    module = JavaModule.from_xml(code, flag, element.line)
    for option in element.children:
        if option.name != "module-option" or option.children or "name" not in option.attributes:
            module.obstacle = f"line {option.line} is not a module-option with a name and a value"
        else:
            value = option.attributes.get("value", option.text)
            module.set(option.attributes["name"].strip(), value)
    return module
