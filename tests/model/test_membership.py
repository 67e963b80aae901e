import random

import pytest

from loginmod import Identity, Membership, RolesExtractor


def roles(*memberships):
    return set(RolesExtractor().extract_roles("root", Identity("root", memberships).memberships))


def test_a_role_is_the_first_segment_or_the_second_under_platform():
    held = "/platform/users", "manager:/platform/admins/x", "/customers/acme", "/platform", "ops"
    assert roles(*held) == {"users", "admins", "customers", "platform", "ops"}


def test_the_star_type_matches_any_type_on_either_side():
    identity = Identity("a", ["manager:/a", "*:/b"])
    assert identity.is_member_of("/a")
    assert identity.is_member_of("/b", "editor")
    assert not identity.is_member_of("/a", "editor")
    assert not identity.is_member_of("/a/child")


@pytest.mark.parametrize("text", ["", "/", "member:", ":/a", "platform/users", "a b:/"])
def test_a_malformed_membership_is_refused(text):
    with pytest.raises(ValueError, match=r"group|type"):
        Membership.parse(text)


def test_any_group_name_is_one_segment_and_gives_itself_as_the_role():
    rng = random.Random(1)
    for _ in range(2000):
        name = "".join(
            rng.choices(["/", "%", "2F", "25", "platform", ":", "é"], k=rng.randint(1, 6))
        )
        membership = Membership.named(name)
        assert membership.group.count("/") == 1
        assert roles(membership) == {name}
        assert Membership.parse(str(membership)) == membership


def test_an_identity_survives_json():
    identity = Identity("é", ["manager:/a:b"], ["x"], {"mail": ["a", "b"]}, "local")
    assert Identity.from_json(identity.to_json()) == identity
    assert (identity.attribute("mail"), identity.attribute("phone")) == ("a", None)


def test_one_string_is_not_taken_for_a_set_of_letters():
    with pytest.raises(TypeError):
        Identity("a", roles="admin")
