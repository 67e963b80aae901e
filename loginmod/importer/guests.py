"""Translators for modules that admit anybody. Here they admit only the anonymous visitor."""

from loginmod.engine.flags import RULES, Flag
from loginmod.importer.output import Json, OptionReader, UntranslatableError
from loginmod.importer.stacking import stacks

_AMQ = "org.apache.activemq.jaas.guest."


def jboss_identity(source: OptionReader) -> list[Json]:
    source.ignore("principalClass", "debug")
    stacks(source)
    user_id, roles = source.text("principal", "guest"), source.text("roles")
    # To Java, " admin" is not the role admin.
    exact = [role for role in roles.split(",") if role == role.strip()]
    if len(exact) < len(roles.split(",")):
        source.warn("a role with a space beside its comma is left out")
    source.refuse_early_end()
    if not any(RULES[each.flag].failure_refuses for each in source.earlier):
        return _anonymous(source, user_id, ",".join(exact))
    if not (groups := source.groups(",".join(exact))):
        return source.leave_out("it gives no role")
    return [source.entry("add-groups", groups=groups)]


def jboss_simple(source: OptionReader) -> list[Json]:
    source.ignore("password-stacking", "principalClass", "debug", "unauthenticatedIdentity")
    source.warn("in Java any name logs in with itself as the password; here none does")
    return _anonymous(source, "guest", "guest")


def activemq_guest(source: OptionReader) -> list[Json]:
    source.ignore("debug")
    if not source.switch("credentialsInvalidate"):
        source.refuse_early_end()
    is_artemis = ".artemis." in source.module.code
    role = source.text(_AMQ + ("role" if is_artemis else "group"), "guests")
    if "," in role:
        raise UntranslatableError("its role has a comma in its name")
    return _anonymous(source, source.text(f"{_AMQ}user", "guest"), role)


def _anonymous(source: OptionReader, user_id: str, roles: str) -> list[Json]:
    # Our password modules do not run for the anonymous visitor, so they could not refuse one.
    if any(RULES[Flag(other.flag)].failure_refuses for other in source.others):
        raise UntranslatableError("it admits anybody, beside a module that must pass")
    source.warn("in Java it admits anybody; here only an anonymous login, with no name or password")
    options = {"user_id": user_id, "groups": source.groups(roles)}
    return [source.entry("anonymous") | {"options": options}]
