import functools
from pathlib import Path

import pytest

from loginmod import ConfigError
from loginmod.config.variables import expand
from loginmod.database.url import read_url
from loginmod.formats.node import Node, Raw

ODD = "p%41@ss/:?#&+ ü${x}"


@pytest.mark.parametrize(
    ("written", "password"),
    [
        ("postgresql://app:${PW}@db/app", ODD),
        ("postgresql://${NAME:-a:b}:x%40${PW}@${HOST:-db}:5432/app", f"b:x@{ODD}"),
        ("postgresql://app:${UNSET:-a@b}@db/app", "a@b"),
        ("postgresql://db/app?password=${PW}&sslmode=require", ODD),
        ("postgresql://app@server:${PW}@db/app", ODD),
        ("postgresql://db/app?sslpassword=${PW}&password=${PW}", ODD),
        ("postgresql://app:p%40ss@db/app", "p@ss"),
        ("${WHOLE}", "p@ss"),
    ],
)
def test_a_password_from_a_variable_is_not_percent_decoded(monkeypatch, written, password):
    monkeypatch.setenv("PW", ODD)
    monkeypatch.setenv("WHOLE", "postgresql://app:p%40ss@db/app")
    node = Node(Raw(written, 1, 1), "test", expand=functools.partial(expand, base=Path()))
    url = read_url(node, Path()).url
    assert (url.host, url.password or url.query["password"]) == ("db", password)


@pytest.mark.parametrize(
    ("scheme", "option"), [("postgresql", "sslpassword"), ("mysql", "ssl-key-password")]
)
def test_a_keys_password_from_a_variable_is_not_percent_decoded(monkeypatch, scheme, option):
    monkeypatch.setenv("PW", ODD)
    written = f"{scheme}://app:${{PW}}@db/app?{option}=${{PW}}"
    node = Node(Raw(written, 1, 1), "test", expand=functools.partial(expand, base=Path()))
    url = read_url(node, Path()).url
    assert [url.password, *url.query.values()] == [ODD, ODD]


def test_a_no_break_space_that_turns_a_mapping_into_text_is_named(load):
    with pytest.raises(ConfigError, match="no-break space after a colon"):
        load("directories:\n  people:\n    type:\xa0sql\ndomains: {a: {modules: [password]}}")
