import pytest

from loginmod import ConfigError
from loginmod.formats.properties import parse_properties, read_lists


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
        ("\\\n#gone=secret\n \\\n\na=b", ("a", "b")),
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


def test_a_latin_1_byte_is_skipped_only_in_a_comment(tmp_path):
    (tmp_path / "f").write_bytes(b"# caf\xe9\na=b")
    assert read_lists(tmp_path / "f") == [("a", ["b"])]
    (tmp_path / "f").write_bytes(b"# caf\xe9\na=caf\xe9")
    with pytest.raises(ConfigError, match=r"f:2: .*save the file as UTF-8"):
        read_lists(tmp_path / "f")


@pytest.mark.parametrize(
    ("text", "pair"),
    [
        ("all\xa0staff = a,b", ("all\xa0staff", "a,b")),
        ("a\xa0=\xa0b", ("a", "b")),
        ("a\xa0b", ("a", "b")),
        ("a\xa0{MD5}b==", ("a", "{MD5}b==")),
    ],
)
def test_a_no_break_space_inside_a_name_does_not_end_it(text, pair):
    assert [(line.key, line.value) for line in parse_properties(text, "f")] == [pair]
