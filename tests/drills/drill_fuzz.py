"""The tests of tests/fuzz/ with many more inputs, under a cap on memory and time.

FUZZ_COUNT sets the number of inputs for a parser, and FUZZ_SEED chooses other inputs.
"""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from loginmod.formats.text import decode
from loginmod.importer.jaas_file import parse_jaas
from tests.caps import capped
from tests.fuzz.test_files import *  # noqa: F403
from tests.fuzz.test_files import (
    JAAS,
    JAAS_WORDS,
    PROPERTIES,
    PROPERTIES_WORDS,
    read_jaas,
    read_properties,
    results,
)
from tests.fuzz.test_ldap import *  # noqa: F403
from tests.fuzz.test_pauses import *  # noqa: F403
from tests.fuzz.test_requests import *  # noqa: F403
from tests.fuzzing import mutations
from tests.servers.process import program

SEED, COUNT = int(os.environ.get("FUZZ_SEED", 2)), int(os.environ.get("FUZZ_COUNT", 4000))


@pytest.fixture
def run():
    with capped(seconds=10 + COUNT // 100):
        yield SEED, COUNT


#: What editors leave in a file, which we remove on purpose and the JDK does not: byte order marks,
#: UTF-16, doubled carriage returns and a final Ctrl-Z.
REPAIRED = re.compile(rb"(?s)\xef\xbb\xbf|\A(\xff\xfe|\xfe\xff|.?\0)|\r\r+\n|\x1a\Z")
#: The JDK takes a control character for a space, a Unicode space for a letter, and one slash
#: outside quotes for a comment.
ODD_IN_JAAS = re.compile(r"""[\0-\x08\x0e-\x1f]|[^\S\t\n\r ]|=\s*[^\s"';/]*/(?![/*])""")


def read_by_java(kind, inputs, folder):
    opens = "--add-opens=java.base/sun.security.provider=ALL-UNNAMED"
    java = program("java", "default-jdk-headless")
    command = [java, opens, Path(__file__).with_name("Read.java"), kind, folder / "scratch"]
    lines = "".join(f"{data.hex()}\n" for data in inputs)
    done = subprocess.run(command, input=lines, stdout=subprocess.PIPE, text=True, check=True)
    return dict(zip(inputs, map(json.loads, done.stdout.splitlines()), strict=True))


def compare(kind, inputs, read, folder):
    """Wherever both accept an input, we must read what the JDK reads."""
    inputs = [data for data in dict.fromkeys(inputs) if not REPAIRED.search(data)]
    theirs = read_by_java(kind, inputs, folder)
    both = [
        (data, ours) for data, ours in results(read, theirs) if None not in (ours, theirs[data])
    ]
    different = sorted((data for data, ours in both if ours != theirs[data]), key=len)
    print(f"\n{kind}: {len(both):,} of {len(theirs):,} compared, {len(different)} differ", end="")
    assert [(data, read(data), theirs[data]) for data in different[:5]] == []
    assert len(both) > len(theirs) // 20


def test_properties_are_read_as_the_jdk_reads_them(tmp_path):
    def read(data):
        return dict(read_properties(data, java_exact=True))

    inputs = mutations(PROPERTIES, SEED, COUNT, PROPERTIES_WORDS)
    compare("properties", inputs, read, tmp_path)


def test_jaas_files_are_read_as_the_jdk_reads_them(tmp_path):
    def read(data):
        text = decode(data, "file", keep_bad_bytes=True)
        domains = parse_jaas(text, "file")
        remarks = [remark for each in domains for m in each.modules for remark in m.remarks]
        if any("lone backslash" in remark for remark in remarks) or ODD_IN_JAAS.search(text):
            return None
        # In a quoted name, too, we keep a backslash that the JDK drops.
        names = [each.name for each in domains]
        names += [name for each in domains for m in each.modules for name in (m.code, *m.options)]
        if "\\" in "".join(names):
            return None
        # The JDK drops an entry that has no modules.
        return {name: list(map(list, modules)) for name, modules in read_jaas(data) if modules}

    compare("jaas", mutations(JAAS, SEED, COUNT, JAAS_WORDS), read, tmp_path)
