def test_a_guest_has_the_shared_session_and_is_still_prompted(site):
    constraints = [{"path": "/private", "roles": "users"}, {"path": "/lobby", "roles": "guests"}]
    modules = ["password", "anonymous", "custom-membership"]
    visitor = site("anonymous", "form", modules=modules, constraints=constraints)
    seen = visitor.get("/lobby").json()
    assert (seen["user"], seen["current"], seen["roles"]) == (None, "anonymous", ["guests"])
    assert not visitor.cookies
    assert visitor.sign_in(at="/private").json()["user"] == "john"


def test_it_does_not_hide_a_later_plugin(site):
    visitor = site("anonymous", "basic", modules=["password", "anonymous"])
    assert visitor.who(auth=("john", "secret")) == "john"
