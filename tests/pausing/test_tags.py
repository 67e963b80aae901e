import enum
import importlib

import pytest

import loginmod
import loginmod.authoring
from loginmod.pausing import tags
from loginmod.pausing.packing import Packer


@pytest.mark.parametrize(("tag", "module"), tags._MODULE_BY_TAG.items())
def test_a_tag_leads_to_its_class_and_back(tag, module):
    cls = getattr(importlib.import_module(module), tag)
    assert tags.name_of(cls) == ["loginmod", tag]
    assert tags.find("loginmod", tag) is cls
    assert tags.find("loginmod.a_file.that_has_moved", tag) is cls


def test_every_public_class_that_can_be_saved_has_a_tag():
    public = [
        getattr(home, name) for home in (loginmod, loginmod.authoring) for name in home.__all__
    ]
    classes = [each for each in public if isinstance(each, type)]
    saved = [
        cls
        for cls in classes
        if Packer({}).is_record(cls) or issubclass(cls, loginmod.LoginError | tuple | enum.Enum)
    ]
    assert loginmod.Identity in saved
    assert [cls for cls in saved if tags.name_of(cls)[0] != "loginmod"] == []


class Identity:
    pass


def test_a_users_class_of_the_same_name_is_not_taken_for_ours():
    assert tags.find(*tags.name_of(Identity)) is Identity
    assert tags.find("their.missing.file", "Identity") is None
