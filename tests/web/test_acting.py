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


def test_the_user_has_just_signed_in_and_may_have_given_a_second_factor(site):
    constraints = [{"path": "/recent", "max_age": 60}, {"path": "/strong", "second_factor": True}]
    visitor = site(constraints=constraints)
    with acting_as("zoe"):
        assert [visitor.get(path).status_code for path in ("/recent", "/strong")] == [200, 302]
    with acting_as("zoe", second_factor=True):
        assert visitor.who("/strong") == "zoe"
