"""The cases for "Configuration and files" in docs/limits.md."""

import pytest

import loginmod
from loginmod.accounts.secret_keys import new_key
from loginmod.formats.xml import parse_xml
from loginmod.formats.yaml_parser import parse_yaml
from loginmod.importer.translate import translate
from tests.caps import MIB
from tests.drills.limits.table import boundary, covers, refused
from tests.support import module, people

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


@covers("A configuration file, or a Java file or template for `loginmod import`")
def test_file_size(limit, load, imported):
    says = f"limit of {limit:,} bytes"
    boundary(lambda size: load(CONFIG.ljust(size, "#")), limit, says)
    for text in (JAAS.format("a", "users"), JAAS.format("a", '"{{ users }}"')):
        boundary(lambda size, text=text: imported(text.ljust(size)), limit, says)
    refused(lambda: imported("<a>".ljust(limit + 1)), says)
    refused(lambda: imported("/* " * (limit // 3)), "end this comment")


@covers("A secret in `${file:…}`")
def test_secret_file(limit, stack, tmp_path):
    def attempt(size):
        (tmp_path / "secret").write_text("x" * size)
        stack({"module": "trusted-client", "options": {"secret": "${file:secret}"}})

    boundary(attempt, limit, f"limit of {limit:,} bytes")


@covers("The nesting of YAML")
def test_yaml_depth(limit, load):
    boundary(lambda n: parse_yaml("[" * n + "]" * n, "f"), limit, f"limit of {limit} levels")
    refused(lambda: load("[" * MIB), f"{limit} levels|nesting depth")


@covers("YAML values, with aliases expanded")
def test_yaml_values(limit, load):
    # The list is a value too.
    boundary(lambda n: parse_yaml(f"[{'x,' * (n - 1)}]", "f"), limit, f"limit of {limit:,}")
    aliases = "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]\n" for n in range(12))
    refused(lambda: load(f"a0: &a0 [x]\n{aliases}"), f"limit of {limit:,}")


@covers("The nesting of XML")
def test_xml_depth(limit, imported):
    boundary(lambda n: parse_xml(b"<a>" * n + b"</a>" * n, "f"), limit, f"limit of {limit}")
    refused(lambda: imported('<!DOCTYPE a [<!ENTITY a "&a;&a;">]><a>&a;</a>'), "entities")


@covers("Modules in a domain")
def test_modules(limit, stack, imported):
    boundary(lambda count: stack(*["password"] * count), limit, f"limit of {limit} modules")
    warnings = imported(f"a {{ {'b.C required;' * (limit + 1)} }};").warnings
    assert f"limit of {limit} modules" in "".join(warnings)


@covers("Groups (`stack` or `one_of`) in a domain")
def test_groups(limit, stack):
    def grouped(count):
        pairs = [{"stack": [{"stack": ["password"]}]}] * (count // 2)
        return stack(*pairs, *[{"stack": ["password"]}] * (count % 2))

    boundary(grouped, limit, f"limit of {limit} groups")


@covers("The nesting of those groups")
def test_nesting(limit, stack):
    def nested(depth):
        return {"stack": [nested(depth - 1)]} if depth else "password"

    boundary(lambda depth: stack(nested(depth)), limit, f"limit of {limit} levels")


@covers("Named stacks")
def test_named_stacks(limit, stack):
    def named(count):
        return stack("password", stacks={f"s{n}": ["password"] for n in range(count)})

    boundary(named, limit, f"limit of {limit} named stacks")


@covers("The name of a domain or a directory")
def test_domain_names(limit, load):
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
    "`recovery_codes` of `totp`": lambda n: [options("totp", recovery_codes=n)],
    "`keys` of `totp`": lambda n: [options("totp", keys=[new_key() for _ in range(n)])],
    "`drift` of `totp`": lambda n: [options("totp", drift=n)],
    "`max_days`": lambda n: [options("api-token", max_days=n)],
    "RADIUS's `timeout`": lambda n: [options("radius", servers="127.0.0.1", secret="s", timeout=n)],
    "PAM's `prompts`": lambda n: [options("pam", service="site", prompts=list(map(str, range(n))))],
    "`max_failures`": lambda n: {
        "domain": {"checks": [{"check": "brute-force", "options": {"max_failures": n}}]}
    },
    "`cookie_name`": lambda n: {"web": {"cookie_name": "x" * n}},
    "The `realm` of Basic": lambda n: {
        "web": {"chain": [{"plugin": "basic", "options": {"realm": "x" * n}}]}
    },
    "The `prefix` of a Redis store": lambda n: {
        "store": {"url": "redis://127.0.0.1", "prefix": "x" * n}
    },
}


@covers(*OPTIONS)
def test_option(thing, limit, stack):
    def attempt(value):
        given = OPTIONS[thing](value)
        modules, top = (given, {}) if isinstance(given, list) else ([], given)
        stack("password", *modules, directories=SQLITE, **top)

    boundary(attempt, limit, rf"\b{limit}\b")


@covers("Domains in an import")
def test_imported_domains(limit, imported):
    def attempt(count):
        imported("".join(JAAS.format(f"d{n}", "users") for n in range(count)))

    boundary(attempt, limit, f"limit of {limit} domains")
    refused(lambda: imported("a { b.C required; };\n" * 40_000), f"limit of {limit} domains")


@covers("A Java option's value in an import")
def test_java_value(limit, imported):
    def warnings(size):
        return "".join(imported(JAAS.format("a", ("x/" * size)[:size])).warnings)

    says = f"limit of {limit:,} characters"
    assert (says in warnings(limit), says in warnings(limit + 1)) == (False, True)


@covers("A template's tags in an import")
def test_template_tags(limit, imported):
    text = JAAS.format("a", "users")
    boundary(lambda count: imported(text + "{# a #}\n" * count), limit, f"limit of {limit:,}")


@covers("Findings of one kind that `loginmod check` lists for a file")
def test_listed_findings(limit, stack, tmp_path):
    (tmp_path / "u.htpasswd").write_text("".join(f"u{n}:a\nu{n}:b\n" for n in range(limit + 1)))
    stack("password", directories={"a": {"type": "file", "path": "u.htpasswd"}})
    findings = loginmod.check(tmp_path / "security.yaml").findings
    *listed, last = [each.message for each in findings if each.id == "repeated-user"]
    assert (len(listed), last.endswith(" 1 more of this kind")) == (limit, True)


GivesA, GivesB, GivesC = (module(provides=[fact], proves_identity=False) for fact in "abc")


NeedsAll = module(needs=list("abc"))


@covers("Ways to log in, whole or partial, that `loginmod check` follows")
def test_ways_in(limit, stack, tmp_path):
    def gives_up(*counts):
        """A way has one module of each kind or none, so each count adds 1 to a factor."""
        names = ["GivesA"] * counts[0] + ["GivesB"] * counts[1] + ["GivesC"] * counts[2]
        entries = [{"module": f"{__name__}:{name}", "flag": "optional"} for name in names]
        stack(*entries, f"{__name__}:NeedsAll", directories=people())
        findings = loginmod.check(tmp_path / "security.yaml").findings
        return "too-many-ways" in [each.id for each in findings]

    assert (limit, gives_up(9, 9, 9), gives_up(6, 10, 12)) == (1000, False, True)
