import pytest

import loginmod
from tests.support import login


def mapping(**options):
    return {"module": "role-mapping", "options": options}


@pytest.mark.parametrize(("replace", "kept"), [(False, {"staff"}), (True, set())])
def test_roles_are_added_or_replaced_once_and_stay_so(stack, replace, kept):
    entry = mapping(mapping={"staff": ["a", "b"], "a": "never"}, replace=replace)
    security = stack("password", entry, "custom-membership")
    assert login(security).roles == {"a", "b", "users"} | kept


def test_the_table_can_be_a_properties_file(stack, tmp_path):
    (tmp_path / "map.properties").write_text("staff = a, b\n")
    assert login(stack("password", mapping(file="map.properties"))).roles == {"staff", "a", "b"}


def test_it_needs_a_table(stack):
    with pytest.raises(loginmod.ConfigError, match="give 'mapping' or 'file'"):
        stack("password", "role-mapping")
