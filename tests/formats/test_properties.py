import pytest

from loginmod import ConfigError
from loginmod.formats.properties import parse_properties


@pytest.mark.parametrize(
    ("text", "pair"),
    [
        ("# c\n! c\\\n\n  a = b c  ", ("a", "b c")),
        ("a:b=c", ("a", "b=c")),
        ("a b", ("a", "b")),
        ("a", ("a", "")),
        (r"CORP\\j\ d\=e=\u00e9\ud83d\ude00\t\ ", ("CORP\\j d=e", "é😀\t ")),
        ("a=b,\\\n   #c\\\\", ("a", "b,#c\\")),
        ("a=b\\", ("a", "b")),
    ],
)
def test_it_reads_what_java_reads(text, pair):
    assert [(line.key, line.value) for line in parse_properties(text, "f")] == [pair]


@pytest.mark.parametrize("line", [r"a=\u12", r"a=\ud800", "=b"])
def test_a_malformed_line_is_named(line):
    with pytest.raises(ConfigError, match="f:2"):
        list(parse_properties(f"x=y\n{line}", "f"))


def test_quotes_around_a_list_are_named():
    (line,) = parse_properties('admins="mary,john"', "groups")
    with pytest.raises(ConfigError, match="groups:1: the quotes"):
        line.items("groups")
