"""What the adapters keep, in the store and in the products. Every release must open it."""

import asyncio
import json
import time
from types import SimpleNamespace

import pytest
import yaml

import loginmod
from loginmod.integrations.jupyterhub import Authenticator
from tests.passwords import LOCAL
from tests.servers.products import AppBuilder
from tests.servers.sql import execute
from tests.support import DATA, typed
from tests.test_stored_formats import THEN, restore
from tests.web.sites import bearer

SAMPLE = json.loads((DATA / "hosts-v1.json").read_text())
CONFIG = {
    "directories": LOCAL,
    "store": {"url": "sqlite:///records.db"},
    "domains": {"main": {"modules": ["password"]}},
}
#: Sets a product's clock to when the sample was written.
CLOCK = f"""
import time
time.time = lambda real=time.time, ahead={THEN + 60} - time.time(): real() + ahead
JWT_DECODE_LEEWAY = 10**9  # tokens go by another clock
"""


@pytest.fixture
def manager(tmp_path, clock):
    clock(THEN + 60 - time.time())
    restore("users-v3.sql", tmp_path / "users.db")
    (tmp_path / "security.yaml").write_text(yaml.safe_dump(CONFIG))
    with loginmod.load(tmp_path / "security.yaml") as security:
        for kind, key, text in SAMPLE["records"]:
            security.store.put(kind, key, loginmod.Record.decode(text))
        manager = loginmod.AuthenticationManager(security, "main")
        manager.security = security
        yield manager


def test_a_binding(manager):
    binding = SAMPLE["hub"]["user_info"]["loginmod"]
    assert manager.is_current(binding)
    assert manager.bind(manager.login(typed()), binding) == binding
    with pytest.raises(loginmod.AccessDeniedError):
        manager.bind(manager.login(typed("mary")), binding)


def test_the_hubs_user_and_browser(manager, monkeypatch):
    def is_admitted():
        return [asyncio.run(hub.refresh_user(user, each)) for each in (browser, None)]

    monkeypatch.setattr(loginmod, "load", lambda path: manager.security)
    hub = Authenticator()
    user, cookies = SimpleNamespace(name="john", **SAMPLE["hub"]), SAMPLE["hub"]["cookies"]
    browser = SimpleNamespace(
        current_user=user,
        get_cookie=cookies.get,
        get_session_cookie=lambda: cookies["jupyterhub-session-id"],
    )
    assert is_admitted() == [True, True]
    manager.revoke_user("john")
    assert is_admitted() == [False, False]


def test_flask_appbuilders_table_session_and_token(manager, tmp_path, visitor):
    def statuses():
        calls = browser.get("/me/"), script.get("/api/v1/me/", headers=bearer(sample["token"]))
        return [each.status_code for each in calls]

    sample = SAMPLE["appbuilder"]
    with AppBuilder(tmp_path / "security.yaml", CLOCK) as product:
        for statement in sample["sql"]:
            execute(product.database, statement)
        browser = visitor(product.url, cookies=sample["cookies"], headers={"User-Agent": "sample"})
        script = visitor(product.url)
        assert statuses() == [200, 200]
        manager.revoke_user("john")
        assert statuses() == [302, 401]
