"""Damaged JAAS, properties and users files."""

import re
from pathlib import Path

import pytest
import yaml

from loginmod import ConfigError
from loginmod.directories.file.directory import FileDirectory
from loginmod.formats.properties import parse_properties
from loginmod.formats.text import decode
from loginmod.importer.jaas_file import parse_jaas
from loginmod.importer.translate import translate
from tests.fuzzing import mutations, showing
from tests.support import cheap_hash, outcome

JAAS = [
    rb"""// one kind of comment
/* and { another } */ app {
  com.sun.security.auth.module.LdapLoginModule REQUIRED
    userProvider="ldap://a.example/ou=people,dc=a" userFilter = "uid={USERNAME}" useSSL=false
    java.naming.security.credentials="a # // \" \\";
  org.eclipse.jetty.jaas.spi.PropertyFileLoginModule Optional file="${jetty.base}/users";
};
"quoted name" { a.B$C sufficient debug=true; };
""",
    b'a { b.C required x="1" y=z; d.E requisite; };\r\n',
    b"# a comment\nb { org.apache.activemq.jaas.GuestLoginModule sufficient user='guest' }",
]
JAAS_WORDS = [*(bytes([sign]) for sign in b"{};=\"'\\#/*\n$"), b"/*", b"*/", b"//", b"${", b" a=b "]
PROPERTIES = [
    b"# a comment\n! another\\\njohn = secret, staff\nmary:a=b\r\nlee x\n",
    b"CORP\\\\j\\ d\\=e=\\u00e9\\ud83d\\ude00\\t\\ \nroles=a,\\\n   #b,\\\r\n c\\\\\nempty\n",
]
PROPERTIES_WORDS = [*(bytes([sign]) for sign in b"=:#!\\,\f\xa0"), b"\\\n", b"\\u", b"\\u0041"]

HASH = cheap_hash("secret")
#: For each format: a users file in which john's password is "secret", and a groups file.
USERS = {
    "yaml": (
        f"users:\n  john: &a\n    password: '{HASH}'\n    groups: [/a, 'manager:/b']\n"
        "    attributes: {mail: j@example.org}\n    enabled: true\n  mary: *a\n",
        None,
    ),
    "htpasswd": (f"# users\njohn:{HASH}:note\nmary:$apr1$a$b\n", "staff: john mary\n/a/b: john\n"),
    "properties": (f"john={HASH}\nmary=x\n", "john=staff, manager:/a\njohn.Roles=b\n"),
    "activemq": (f"john={HASH}\nmary=x\n", "staff=john,mary\n"),
    "wildfly": (f"#$REALM_NAME=a$\njohn={HASH}\n", "john=staff,b\n"),
    "jetty": (f"john: {HASH},staff,b\nmary: OBF:1v2j1uum,c\n", None),
    "karaf": (f"john = {HASH},_g_:a,b\n_g_\\:a = group,staff\nmary={{CRYPT}}a{{CRYPT}}\n", None),
}


def results(function, inputs):
    """Pair each input with its result, if it has one. Only `ConfigError` may refuse an input."""
    accepted, refused = [], 0
    for data in inputs:
        with showing(data):
            try:
                accepted.append((data, function(data)))
            except ConfigError as error:
                refused += 1
                if not error.file:
                    raise
    assert accepted
    assert refused
    return accepted


def read_jaas(data):
    domains = parse_jaas(decode(data, "file", keep_bad_bytes=True), "file")
    return [(d.name, [(m.code, m.flag, m.options) for m in d.modules]) for d in domains]


def write_jaas(domains):
    def quoted(text):
        return '"' + re.sub(r'[\\"]', r"\\\g<0>", text) + '"'

    lines = []
    for name, modules in domains:
        lines.append(f'"{name}" {{' if '"' not in name else f"'{name}' {{")
        for code, flag, options in modules:
            pairs = (f"{option}={quoted(value)}" for option, value in options.items())
            lines.append(f"{code} {flag} {' '.join(pairs)};")
        lines.append("};")
    return "\n".join(lines).encode()


def test_a_jaas_file_is_refused_or_read_the_same_when_written_again(run):
    for data, domains in results(read_jaas, mutations(JAAS, *run, JAAS_WORDS)):
        names = [name for _, modules in domains for m in modules for name in (m[0], *m[2])]
        if all(re.fullmatch(r"[\w$.]+", name) for name in names):
            with showing(data):
                assert read_jaas(write_jaas(domains)) == domains


def test_a_jaas_file_is_refused_or_becomes_yaml(run, tmp_path):
    def imported(data):
        (tmp_path / "login.conf").write_bytes(data)
        return yaml.load(translate(tmp_path / "login.conf").yaml, yaml.CBaseLoader)

    seed, count = run
    for data, document in results(imported, mutations(JAAS, seed, count // 10, JAAS_WORDS)):
        assert document["domains"], data


def read_properties(data, java_exact):
    text = decode(data, "file", "latin-1" if java_exact else "utf-8", keep_bad_bytes=True)
    lines = parse_properties(text, Path("file"), java_exact=java_exact)
    return [(line.key, line.value) for line in lines]


def write_properties(pairs):
    def escaped(text):
        return re.sub("....", r"\\u\g<0>", text.encode("utf-16-be").hex())

    return "\n".join(f"{escaped(key)}={escaped(value)}" for key, value in pairs).encode()


@pytest.mark.parametrize("java_exact", [False, True])
def test_properties_are_refused_or_read_the_same_when_written_again(run, java_exact):
    inputs = mutations(PROPERTIES, *run, PROPERTIES_WORDS)
    for data, pairs in results(lambda data: read_properties(data, java_exact), inputs):
        with showing(data):
            assert read_properties(write_properties(pairs), java_exact) == pairs


@pytest.mark.parametrize("format", USERS)
def test_a_users_file_is_refused_or_can_be_searched(run, format, tmp_path):
    seed, count = run
    users, groups = (text and text.encode() for text in USERS[format])
    words = [*PROPERTIES_WORDS, b"/", b"_g_:", b"- ", b"*a", b"[", b"{", b"$", b"```"]
    paths = {"path": tmp_path / "users", "groups_path": groups and tmp_path / "groups"}

    def look_up_john(files):
        for path, data in zip(paths.values(), files, strict=True):
            if path:
                path.write_bytes(data)
        exact = format not in ("yaml", "htpasswd") and len(b"".join(filter(None, files))) % 2 == 0
        options = FileDirectory.Options(**paths, format=format, java_exact=exact)
        return outcome(FileDirectory("people", options).require, "john")

    inputs = [(data, groups) for data in mutations([users], seed, count // 6, words)]
    if groups:
        inputs += [(users, data) for data in mutations([groups], seed, count // 6, words)]
    for files, result in results(look_up_john, inputs):
        expected = ["ok"] if files[0] == users else ["ok", "BadCredentialsError"]
        assert result in expected, files
