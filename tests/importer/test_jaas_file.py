import contextlib
import random

import pytest
import yaml

import loginmod
from loginmod.importer.jaas_file import parse_jaas

SAMPLE = r"""
// one kind of comment
# another
/* and a { third } */ my.app-1 {
  com.sun.security.auth.module.LdapLoginModule REQUIRED  // after a flag
    userProvider=ldap://a.example/ou=people,dc=a
    userFilter = "uid={USERNAME}" useSSL=false
    java.naming.security.principal="CORP\svc"
    java.naming.security.credentials="hunter2 # // \" \\"
    ;
  org.eclipse.jetty.jaas.spi.PropertyFileLoginModule Optional file='${jetty.base}${/}users'
}
"quoted name" { a.B$C sufficient; };
"""


def test_a_file_as_people_write_it():
    first, second = parse_jaas(SAMPLE, "file")
    ldap, _ = first.modules
    assert (first.name, second.name, ldap.flag, ldap.line) == (
        "my.app-1",
        "quoted name",
        "required",
        5,
    )
    assert list(ldap.options.values()) == [
        *("ldap://a.example/ou=people,dc=a", "uid={USERNAME}", "false"),
        *("CORP\\svc", 'hunter2 # // " \\'),
    ]
    assert len(ldap.remarks) == 1


@pytest.mark.parametrize("comment", ["//for-now\n", "/*for-now*/", "// user=admin\n"])
def test_a_comment_that_touches_a_value_is_no_part_of_it(comment):
    (domain,) = parse_jaas(f"a {{ b.C required debug=true{comment}; }};", "file")
    assert domain.modules[0].options == {"debug": "true"}


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ('a {\n b.C required x="hunter2;\n};', (2, 17)),
        ("a {\n b.C required x=a hunter2;\n};", (2, 26)),
        ("a {\n b.C hunter2;\n};", (2, 6)),
        ("a {\n b.C required\n d.E required;\n};", (3, 6)),
        ("a { b.C required; /* hunter2", (1, 19)),
        ("a { b.C required;", (1, 18)),
    ],
)
def test_a_syntax_error_has_a_place_and_no_value(text, place):
    with pytest.raises(loginmod.ConfigError) as caught:
        parse_jaas(text, "file")
    assert (caught.value.line, caught.value.column) == place
    assert "hunter2" not in str(caught.value)


def test_a_damaged_file_is_translated_or_refused_and_never_crashes(translated):
    generator, parsed = random.Random(3), 0
    pieces = [*"{};=\"'\\#/*\n $:é\0\u2028", "${", "/*", "required", "a" * 300]
    for _ in range(3000):
        text = SAMPLE
        for _ in range(generator.randint(1, 4)):
            at = generator.randrange(len(text))
            text = (
                text[:at] + generator.choice(["", *pieces]) + text[at + generator.randint(0, 3) :]
            )
        with contextlib.suppress(loginmod.ConfigError):
            assert yaml.load(translated(text).yaml, yaml.CBaseLoader)["domains"]
            parsed += 1
    assert 300 < parsed < 2700
