import jsonschema
import pytest
import yaml

from loginmod.analysis.json_schema import json_schema
from loginmod.config import loader, web
from tests.support import ROOT
from tests.test_docs import BLOCK, PAGES, complete

SCHEMA = json_schema()
VALIDATOR = jsonschema.Draft7Validator(SCHEMA)


def test_it_is_a_schema_with_the_loaders_keys():
    VALIDATOR.check_schema(SCHEMA)
    top = SCHEMA["properties"]
    assert top.keys() == set(loader._TOP_KEYS)
    assert top["domains"]["additionalProperties"]["properties"].keys() == set(loader._DOMAIN_KEYS)
    assert top["web"]["properties"].keys() > set(web.KEYS)


def test_every_example_fits():
    texts = [path.read_text() for path in (ROOT / "config").glob("*.yaml")]
    for page in PAGES:
        texts += [text for language, text in BLOCK.findall(page.read_text()) if language == "yaml"]
    for text in texts:
        # A users file and Traefik's routes are YAML too.
        if not any(key in (document := yaml.safe_load(text)) for key in ("users", "http")):
            VALIDATOR.validate(complete(document))


@pytest.mark.parametrize(
    "fragment",
    [
        "[pasword]",
        "[{module: password, flag: needed}]",
        "[{module: password, options: {stacking: true}}]",
        "[{module: totp, options: {drift: soon}}]",
        "[{module: remember-me, options: {store: a}}]",
        "[{module: trusted-client}]",
        "[{plugin: cas, options: {}}]",
        "{directories: {a: {type: ldap, urls: a, tls: off}}}",
        "{directories: {a: {type: sql}}}",
        "{web: {constraints: [{path: /a, role: b}]}}",
        "{sessions: {idle: 5}}",
    ],
)
def test_a_mistake_does_not(fragment):
    assert not VALIDATOR.is_valid(complete(yaml.safe_load(fragment)))


def test_variables_and_letter_case_do():
    entry = {"module": "totp", "flag": "REQUIRED", "enabled": "${ON}", "options": {"drift": "${D}"}}
    VALIDATOR.validate(complete([entry]))
