"""What a Django user takes from an identity: names, flags and groups."""

import functools
from typing import Any

from django.contrib.auth.models import Group, Permission
from django.db.models import Prefetch, prefetch_related_objects

from loginmod.model.identity import Identity
from loginmod.model.profile import first_values
from loginmod.web.django.options import Options, names


def values_of(user: Any) -> dict[str, object]:
    fields = user._meta.concrete_fields  # noqa: SLF001 (documented by Django, despite its name)
    return {field.attname: getattr(user, field.attname) for field in fields}


def fields_of(identity: Identity, options: Options) -> dict[str, str]:
    """Return the value for each Django field whose attribute the identity has."""
    if options.attributes is None:
        return identity.profile
    given = first_values(identity.attributes)
    sources = {field: name.lower() for field, name in options.attributes.items()}
    return {field: given[name] for field, name in sources.items() if name in given}


def copy_attributes(user: Any, identity: Identity, options: Options) -> None:
    fields = {field.name: field for field in user._meta.concrete_fields}  # noqa: SLF001 (as above)
    for name, value in fields_of(identity, options).items():
        field = fields.get(name)
        # The usual fields may be missing from a project's own user model, or be its user name.
        if field is None or name == user.USERNAME_FIELD or getattr(user, name) == value:
            continue
        most = field.max_length or len(value)
        # A name that is cut short is still of use, but an address would be somebody else's.
        if "\0" in value or (len(value) > most and name not in ("first_name", "last_name")):
            continue
        if not (field.unique and field.model._default_manager.filter(**{name: value}).exists()):  # noqa: SLF001
            setattr(user, name, value[:most])


def set_flags(user: Any, identity: Identity, options: Options) -> None:
    for flag, roles in options.roles_by_flag.items():
        setattr(user, flag, bool(roles & identity.roles))


def set_groups(user: Any, identity: Identity, options: Options) -> None:
    # A project's own user model may have no groups.
    if not hasattr(user, "groups"):
        return
    held = {group.name: group for group in user.groups.all()}
    wanted = _groups_of(identity, options) - options.keep_groups
    if options.groups is None:
        managed = set(held)
    else:
        managed = {name for given in options.groups.values() for name in names(given)}
    unwanted = managed - options.keep_groups - wanted
    user.groups.remove(*(group for name, group in held.items() if name in unwanted))
    user.groups.add(*(Group.objects.get_or_create(name=name)[0] for name in wanted - set(held)))


def _groups_of(identity: Identity, options: Options) -> set[str]:
    if options.groups is None:
        return set(identity.roles)
    return {name for role in identity.roles for name in names(options.groups.get(role, ()))}


def limit(user: Any, identity: Identity, options: Options) -> None:
    """Leave this instance only the rights that a token's fewer roles give. Nothing is saved."""
    roles_by_flag, stored = options.roles_by_flag, {}
    for flag in {"is_staff", "is_superuser", *roles_by_flag} - {"is_active"}:
        if getattr(user, flag, False) and not roles_by_flag.get(flag, set()) & identity.roles:
            stored[flag] = True
            setattr(user, flag, False)
    user.save = functools.partial(_save_with, user, stored)
    if not hasattr(user, "groups"):
        return
    allowed = Group.objects.filter(name__in=_groups_of(identity, options))
    # After this, `user.groups.all()` and `.filter()` see only these groups.
    prefetch_related_objects([user], Prefetch("groups", allowed))
    rows = Permission.objects.filter(group__in=list(user.groups.all()))
    granted = {".".join(row) for row in rows.values_list("content_type__app_label", "codename")}
    # `ModelBackend` answers from these caches, and would otherwise read all of the user's rights.
    vars(user).update(_perm_cache=granted, _group_perm_cache=granted, _user_perm_cache=set())


def _save_with(user: Any, flags: dict[str, bool], **arguments: Any) -> None:
    """Save a limited instance without taking away the flags that the user really has."""
    vars(user).update(flags)
    try:
        type(user).save(user, **arguments)
    finally:
        vars(user).update(dict.fromkeys(flags, False))
