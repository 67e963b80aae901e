import loginmod
from loginmod.testing import acting_as


def test_a_test_can_be_any_user_and_constraints_still_hold(site):
    visitor = site(constraints=[{"path": "/admin", "roles": "administrators"}])
    with acting_as("zoe", groups=["/platform/administrators"]):
        assert loginmod.current_session().identity.roles == {"administrators"}
        assert visitor.who("/admin") == "zoe"
        with acting_as("max", roles=["users"]):
            assert visitor.get("/admin").status_code == 403
    assert (visitor.who(), loginmod.current_session()) == (None, None)


def test_groups_may_be_any_iterable():
    with acting_as("zoe", groups=iter(["/sales"])) as session:
        assert session.identity.roles == {"sales"}
