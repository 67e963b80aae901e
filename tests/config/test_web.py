import importlib.util

import pytest

import loginmod


@pytest.mark.parametrize(
    ("web", "message"),
    [
        ({"chain": ["from"]}, "did you mean 'form'"),
        ({"chain": [{"plugin": "form", "enabled": False}]}, "at least one enabled plugin"),
        ({"chain": ["form", "form"]}, "/login is in use"),
        ({"logout_path": "/login"}, "/login is in use"),
        ({"domain": "mian"}, "did you mean 'main'"),
        ({"constraint": []}, "did you mean 'constraints'"),
        ({"public_url": "example.org"}, "starts with https"),
        ({"home_path": "//example.org"}, "expected a path"),
        ({"templates": "absent"}, "no such folder"),
    ],
)
def test_a_fault_is_found_at_load(stack, web, message):
    with pytest.raises(loginmod.ConfigError, match=message) as caught:
        stack("password", web=web)
    assert caught.value.line


def test_a_missing_extra_is_named(stack, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(loginmod.ConfigError, match=r"loginmod\[web\]"):
        stack("password", web={})
