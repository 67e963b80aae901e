import random

import pytest
import yaml

from loginmod import ConfigError
from loginmod.formats import yaml_parser
from loginmod.formats.convert import as_text


@pytest.fixture(params=["default", "pure Python"])
def parse(request, monkeypatch):
    if request.param != "default":
        monkeypatch.setattr(yaml_parser, "_LOADER", yaml.SafeLoader)
    return lambda text: as_text(yaml_parser.parse_yaml(text, "f"))


def test_scalars_stay_text(parse):
    words = ("0123", "12:30", "no", "null", "1e3", "2020-01-01")
    assert parse("".join(f"- {word}\n" for word in words)) == words


def test_aliases_and_merges_work(parse):
    assert parse("a: &x {p: 1, q: 2}\nb: {<<: *x, q: 3}")["b"] == {"p": "1", "q": "3"}


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(25))
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "f:3:1: the key 'a' is repeated from line 1"),
        ("a: !!python/object/apply:os.getcwd []", "f:1:4: tags are not allowed"),
        ("a: &x [*x]", "unknown alias"),
        ("a: 1\n---\nb: 2", "f:3:1: a second YAML document"),
        ("a:\n\tb: 1", "f:2:1: .*not tabs"),
        ("a: {b: ${X}}", "put quotes around"),
        ("a: #abc", "f:1:1: a: there is no value"),
        ("a: 1\nb: \x07", "f:2: there is a control character"),
        pytest.param("[" * 100_000, "limit of 32 levels|nesting depth", id="deep"),
        ("[" * 33 + "]" * 33, "limit of 32 levels"),
        pytest.param(CHAIN, "limit of 32 levels", id="deep through aliases"),
        pytest.param(LAUGHS, "limit of 100,000 values", id="laughs"),
    ],
)
def test_a_fault_is_named_with_its_place(parse, text, message):
    with pytest.raises(ConfigError, match=message):
        parse(text)


@pytest.mark.parametrize(
    "value", ["*hunter2", "!hunter2", "!hunter2!a b", '"hunter2', "hunter2: a: b", "@hunter2"]
)
def test_a_syntax_error_does_not_quote_the_source(parse, value):
    with pytest.raises(ConfigError) as caught:
        parse(f"password: {value}")
    assert "hunter2" not in f"{caught.value} {caught.value.__context__}"


def test_any_text_parses_or_gives_a_config_error(parse):
    rng, refused = random.Random(1), 0
    pieces = [
        *"[]{}:,-&*!|>'\"#%?\\\n\t ",
        "a",
        ": ",
        "- ",
        "<<",
        "\n  ",
        "---",
        "é",
        "\u2028",
        "\\U9",
    ]
    for _ in range(3000):
        try:
            parse("".join(rng.choices(pieces, k=rng.randint(1, 12))))
        except ConfigError:
            refused += 1
    assert 0 < refused < 3000


def test_a_no_break_space_is_named():
    with pytest.raises(ConfigError, match="no-break space"):
        yaml_parser.parse_yaml("a:\n  b:\xa0c\n  d: e\n", "file")
