def named(user):
    return {"headers": {"X-Remote-User": user}}


def test_a_trusted_proxy_names_the_user_of_each_request(site):
    visitor = site("proxy-header", modules=["trusted"], trusted_proxies="127.0.0.1")
    names = ["john", "mary", "", "disabled", "unknown"]
    assert [visitor.who(**named(name)) for name in names] == ["john", "mary", None, None, None]


def test_nobody_else_may(site, caplog):
    visitor = site("proxy-header", modules=["trusted"], trusted_proxies="192.0.2.1")
    headers = {"X-Remote-User": "john", "X-Forwarded-For": "192.0.2.1"}
    assert visitor.get("/private", headers=headers).status_code == 401
    assert "not a trusted proxy" in caplog.text
