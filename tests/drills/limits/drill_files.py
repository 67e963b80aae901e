"""The limits on configuration, users files, imports and `check`."""

import io
import itertools

import pytest

import loginmod
from loginmod.accounts.secret_keys import new_key
from loginmod.formats.xml import parse_xml
from loginmod.formats.yaml_parser import parse_yaml
from loginmod.importer.translate import translate
from loginmod.web.sso.saml.aggregate import find_provider
from tests.caps import MIB
from tests.drills.limits.table import boundary, covers, refused
from tests.support import cheap_hash, login, module, people
from tests.web.sso.test_saml_metadata import entity, group

CONFIG = (
    "directories: {a: {type: 'tests.support:People'}}\ndomains: {main: {modules: [password]}}\n"
)
JAAS = "{} {{ org.eclipse.jetty.jaas.spi.PropertyFileLoginModule required file={}; }};\n"
SQLITE = {"local": {"type": "sql", "url": "sqlite:///users.db"}}


@pytest.fixture
def imported(tmp_path):
    def imported(text):
        (tmp_path / "java").write_text(text)
        return translate(tmp_path / "java")

    return imported


@covers("A configuration, Java or template file")
def test_file_size(limit, load, imported):
    says = f"limit of {limit:,} bytes"
    boundary(lambda size: load(CONFIG.ljust(size, "#")), limit, says)
    for text in (JAAS.format("a", "users"), JAAS.format("a", '"{{ users }}"')):
        boundary(lambda size, text=text: imported(text.ljust(size)), limit, says)
    refused(lambda: imported("<a>".ljust(limit + 1)), says)
    refused(lambda: imported("/* " * (limit // 3)), "end this comment")


@covers("a `${file:…}` secret")
def test_secret_file(limit, stack, tmp_path):
    def attempt(size):
        (tmp_path / "secret").write_text("x" * size)
        stack({"module": "trusted-client", "options": {"secret": "${file:secret}"}})

    boundary(attempt, limit, f"limit of {limit:,} bytes")


@covers("A users file")
def test_users_file(limit, stack, tmp_path):
    def attempt(size):
        (tmp_path / "u.htpasswd").write_text(f"john:{cheap_hash('secret')}\n".ljust(size, "#"))
        login(stack("password", directories={"a": {"type": "file", "path": "u.htpasswd"}}))

    boundary(attempt, limit, f"limit of {limit:,} bytes")


@covers("its values, if it is YAML")
def test_values_of_a_users_file(limit, stack, tmp_path):
    (tmp_path / "u.yaml").write_text(f"users: [{'x,' * limit}]")
    directories = {"a": {"type": "file", "path": "u.yaml"}}
    refused(lambda: stack("password", directories=directories), f"limit of {limit:,}", seconds=30)


@covers("YAML depth")
def test_yaml_depth(limit, load):
    boundary(lambda n: parse_yaml("[" * n + "]" * n, "f"), limit, f"limit of {limit} levels")
    refused(lambda: load("[" * MIB), f"{limit} levels|nesting depth")


@covers("YAML values, with aliases expanded")
def test_yaml_values(limit, load):
    # The list is a value too.
    boundary(lambda n: parse_yaml(f"[{'x,' * (n - 1)}]", "f"), limit, f"limit of {limit:,}")
    aliases = "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]\n" for n in range(12))
    refused(lambda: load(f"a0: &a0 [x]\n{aliases}"), f"limit of {limit:,}")


@covers("XML depth")
def test_xml_depth(limit, imported):
    boundary(lambda n: parse_xml(b"<a>" * n + b"</a>" * n, "f"), limit, f"limit of {limit}")
    refused(lambda: imported('<!DOCTYPE a [<!ENTITY a "&a;&a;">]><a>&a;</a>'), "entities")


@covers("Modules in a stack")
def test_modules(limit, stack, imported):
    boundary(lambda count: stack(*["password"] * count), limit, f"limit of {limit} modules")
    warnings = imported(f"a {{ {'b.C required;' * (limit + 1)} }};").warnings
    assert f"limit of {limit} modules" in "".join(warnings)


@covers("Groups in a domain")
def test_groups(limit, stack):
    def grouped(count):
        pairs = [{"stack": [{"stack": ["password"]}]}] * (count // 2)
        return stack(*pairs, *[{"stack": ["password"]}] * (count % 2))

    boundary(grouped, limit, f"limit of {limit} groups")


@covers("groups inside one another")
def test_nesting(limit, stack):
    def nested(depth):
        return {"stack": [nested(depth - 1)]} if depth else "password"

    boundary(lambda depth: stack(nested(depth)), limit, f"limit of {limit} levels")


@covers("named stacks")
def test_named_stacks(limit, stack):
    def named(count):
        return stack("password", stacks={f"s{n}": ["password"] for n in range(count)})

    boundary(named, limit, f"limit of {limit} named stacks")


@covers("a domain's or directory's name")
def test_names(limit, load):
    for name in ("{a:", "{main:"):
        boundary(
            lambda size, name=name: load(CONFIG.replace(name, f"{{{'x' * size}:")),
            limit,
            f"at most {limit} characters",
        )


def options(name, **given):
    return {"module": name, "options": given}


#: For each option: the module that takes a value, or the keys beside the stack that do.
OPTIONS = {
    "Recovery codes for a user": lambda n: [options("totp", recovery_codes=n)],
    "keys of a `totp` module": lambda n: [options("totp", keys=[new_key() for _ in range(n)])],
    "its `drift`": lambda n: [options("totp", drift=n)],
    "`max_days`": lambda n: [options("api-token", max_days=n)],
    "RADIUS's `timeout`": lambda n: [options("radius", servers="127.0.0.1", secret="s", timeout=n)],
    "Prompts listed for PAM": lambda n: [
        options("pam", service="site", prompts=list(map(str, range(n))))
    ],
    "`max_failures`": lambda n: {
        "domain": {"checks": [{"check": "brute-force", "options": {"max_failures": n}}]}
    },
    "the policy's `min_length`": lambda n: {"password_policy": {"min_length": n}},
}


@covers(*OPTIONS)
def test_option(thing, limit, stack):
    def attempt(value):
        given = OPTIONS[thing](value)
        modules, top = (given, {}) if isinstance(given, list) else ([], given)
        stack("password", *modules, directories=SQLITE, **top)

    boundary(attempt, limit, rf"\b{limit}\b")


@covers("`max_age` of the account page or the console")
@pytest.mark.parametrize(("plugin", "more"), [("account", {}), ("console", {"roles": "admins"})])
def test_max_age(limit, stack, plugin, more):
    def attempt(age):
        chain = ["form", {"plugin": plugin, "options": {"max_age": age} | more}]
        stack("password", web={"chain": chain})

    boundary(attempt, limit, f"max_age.*{limit}")


@covers("Domains in an import")
def test_imported_domains(limit, imported):
    def attempt(count):
        imported("".join(JAAS.format(f"d{n}", "users") for n in range(count)))

    boundary(attempt, limit, f"limit of {limit} domains")
    refused(lambda: imported("a { b.C required; };\n" * 40_000), f"limit of {limit} domains")


@covers("a Java option's value")
def test_java_value(limit, imported):
    def warnings(size):
        return "".join(imported(JAAS.format("a", ("x/" * size)[:size])).warnings)

    says = f"limit of {limit:,} characters"
    assert (says in warnings(limit), says in warnings(limit + 1)) == (False, True)


@covers("a template's tags")
def test_template_tags(limit, imported):
    text = JAAS.format("a", "users")
    boundary(lambda count: imported(text + "{# a #}\n" * count), limit, f"limit of {limit:,}")


@covers("findings of one kind that it lists for a file")
def test_listed_findings(limit, stack, tmp_path):
    (tmp_path / "u.htpasswd").write_text("".join(f"u{n}:a\nu{n}:b\n" for n in range(limit + 1)))
    stack("password", directories={"a": {"type": "file", "path": "u.htpasswd"}})
    findings = loginmod.check(tmp_path / "security.yaml").findings
    *listed, last = [each.message for each in findings if each.id == "repeated-user"]
    assert (len(listed), last.endswith(" 1 more of this kind")) == (limit, True)


GivesA, GivesB, GivesC = (module(provides=[fact], proves_identity=False) for fact in "abc")
NeedsAll = module(needs=list("abc"))


@covers("Ways in, whole or partial, that `check` follows")
def test_ways_in(limit, stack, tmp_path):
    def gives_up(*counts):
        """A way has one module of each kind or none, so each count adds 1 to a factor."""
        names = ["GivesA"] * counts[0] + ["GivesB"] * counts[1] + ["GivesC"] * counts[2]
        entries = [{"module": f"{__name__}:{name}", "flag": "optional"} for name in names]
        stack(*entries, f"{__name__}:NeedsAll", directories=people())
        findings = loginmod.check(tmp_path / "security.yaml").findings
        return "too-many-ways" in [each.id for each in findings]

    assert (limit, gives_up(9, 9, 9), gives_up(6, 10, 12)) == (1000, False, True)


class Chunks(io.RawIOBase):
    """A file that is made as it is read, so that it need not fit in memory."""

    def __init__(self, chunks):
        self.chunks = iter(chunks)

    def read(self, size):
        return next(self.chunks, b"")


@covers("SAML metadata")
def test_metadata_size(limit):
    start, end = group(entity("ours") + "|").encode().split(b"|")
    other = entity("other", filler="|").encode()
    filler = other.replace(b"|", b" " * (MIB - len(other) + 1))

    def attempt(size):
        count, rest = divmod(size - len(start + end), MIB)
        chunks = itertools.chain([start + filler], [filler] * (count - 1), [b" " * rest + end])
        find_provider(Chunks(chunks), "all.xml", "urn:ours", ())

    boundary(attempt, limit, f"limit of {limit:,} bytes", seconds=15)


@covers("one entity in it")
def test_entity_size(limit):
    def attempt(size):
        text = group(entity("ours", filler=f"<a>{' ' * 1017}</a>" * (size // 1024)))
        find_provider(io.BytesIO(text.encode()), "all.xml", None, ())

    # The size is counted in chunks, the first of which has 1 MiB.
    attempt(limit - 1024)
    refused(lambda: attempt(limit + MIB), f"one entity is over the limit of {limit:,}")


@covers("nested groups")
def test_metadata_nesting(limit):
    def attempt(depth):
        text = entity("ours")
        for _ in range(depth):
            text = group(text)
        find_provider(io.BytesIO(text.encode()), "all.xml", None, ())

    boundary(attempt, limit, f"deeper than the limit of {limit}")
