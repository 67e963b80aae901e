import pytest

from loginmod import Identity, Permissions

MARY = Identity("mary", ["manager:/sales", "*:/ops"], ["sales"])


@pytest.mark.parametrize(
    ("expression", "mary", "guest"),
    [
        ("Everyone", True, True),
        ("nobody", False, False),
        ("manager:/sales", True, False),
        ("member:/sales", False, False),
        (" * : /sales ", True, False),
        ("*:/sales/east", False, False),
        ("*:/sale", False, False),
        ("editor:/ops", True, False),
        ("*:/platform/guests", False, True),
        ("role:sales", True, False),
        ("user:Mary", True, False),
    ],
)
def test_expressions(expression, mary, guest):
    decisions = [Permissions().can_access(who, [expression]) for who in (MARY, None)]
    assert list(map(bool, decisions)) == [mary, guest]


def test_edit_implies_access_and_the_decision_says_why():
    permissions = Permissions()
    decision = permissions.can_access(MARY, ["*:/hr"], edit=["manager:/sales"])
    assert decision.reason == "'mary' matches manager:/sales in the edit list"
    assert permissions.can_edit(MARY, ["*:/hr"]).reason == "'mary' matches none of: *:/hr"
    assert not permissions.can_access(MARY, [])


def test_there_is_no_super_user_unless_one_is_named(stack):
    root = Identity("root")
    assert not stack("password").permissions.can_edit(root, [])
    named = stack("password", permissions={"super_user": "root", "guests_group": "/public"})
    assert named.permissions.can_edit(root, [])
    assert named.permissions.can_access(None, "*:/public")
    assert not named.permissions.can_edit(Identity("Root"), [])


def test_a_wrong_expression_raises_even_after_a_match():
    with pytest.raises(ValueError, match="expected Everyone"):
        Permissions().can_access(MARY, ["Everyone", "sales"])
