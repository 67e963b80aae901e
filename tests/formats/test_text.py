import pytest

from loginmod import ConfigError
from loginmod.formats.text import decode, read_text


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_every_way_of_saving_gives_the_same_text(encoding, end):
    assert decode(f"a: é{end}b{end}".encode(encoding), "f") == "a: é\nb\n"


def test_a_code_page_is_not_guessed():
    with pytest.raises(ConfigError, match=r"f:2: .*save the file as UTF-8"):
        decode("a\né".encode("cp1252"), "f")


def test_an_endless_file_is_refused_at_the_limit(tmp_path):
    (tmp_path / "f").symlink_to("/dev/zero")
    with pytest.raises(ConfigError, match="larger than the limit"):
        read_text(tmp_path / "f")
