"""The index of YAML keys and the Python reference list all that the code has, and nothing else."""

import collections
import importlib
import inspect
import re

import pytest

from loginmod.analysis.json_schema import json_schema
from tests.support import ROOT
from tests.test_surface import MODULES, yaml_keys

DOCS = ROOT / "docs"
#: The key that chooses an entry's kind, by the list or mapping that holds such entries.
CHOSEN_BY = {
    "*": "type",
    "modules": "module",
    "checks": "check",
    "listeners": "listener",
    "chain": "plugin",
}


def keys_by_place():
    """Map places such as `web.constraints` and `module: totp` to the keys that they take."""
    places = collections.defaultdict(set)
    for line in yaml_keys(json_schema(), path=""):
        if ": " not in line:
            place, _, key = line.partition(" = ")[0].rpartition(".")
            if chosen := re.fullmatch(r"(?:.*\.)?([\w*]+)\[([\w-]+)\](\.options)?(.*)", place):
                if key in ("options", "type", "enabled", "silence"):
                    continue
                place = f"{CHOSEN_BY[chosen[1]]}: {chosen[2]}{chosen[4]}"
            places[place or "security.yaml"].add(key)
    return places


def indexed():
    rows = re.findall(r"(?m)^\| `(.+?)` \| (.+) \| (.+) \|$", (DOCS / "keys.md").read_text())
    return {
        place: (set(re.findall(r"`(\w+)`", keys)), re.findall(r"\(([\w-]+\.md)", links))
        for place, keys, links in rows
    }


@pytest.mark.usefixtures("kerberos")
def test_the_index_has_every_yaml_key():
    assert {place: keys for place, (keys, _) in indexed().items()} == keys_by_place()


def test_each_yaml_key_is_on_a_page_that_its_row_names():
    missing = [
        (place, key)
        for place, (keys, pages) in indexed().items()
        for key in keys
        if not any(re.search(rf"`{key}\b|\b{key}:", (DOCS / page).read_text()) for page in pages)
    ]
    assert missing == []


@pytest.mark.usefixtures("django_project")
def test_the_reference_has_every_public_name_once():
    pages = "".join(page.read_text() for page in DOCS.glob("python-*.md"))
    modules = [importlib.import_module(f"loginmod{name}") for name in MODULES]
    public = [
        f"{module.__name__}.{name}"
        for module in modules
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    ]
    assert sorted(re.findall(r"(?m)^::: (.*)", pages)) == sorted(public)
