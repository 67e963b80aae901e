"""Finding the row of Django's user table that belongs to an account."""

import logging
from typing import Any

import attrs
from django.contrib.auth import get_user_model
from django.db.models import EmailField

from loginmod.accounts.binding import Binding
from loginmod.accounts.finding import resolve
from loginmod.contracts.store import digest
from loginmod.manager.realm import Realm
from loginmod.model.account import Account
from loginmod.model.identity import Identity
from loginmod.model.text import same_but_for_case
from loginmod.web.django import profile
from loginmod.web.django.options import Options
from loginmod.web.django.sessions import has_own_password

log = logging.getLogger("loginmod.logins")

_MAX_LOOK_ALIKES = 20


class NoUserError(Exception):
    """The account can have no Django user. The message tells the operator what to do."""


def as_django_knows(identity: Identity, options: Options) -> Identity:
    """Return the identity under its Django name: its id, unless an attribute gives that name."""
    name = _attribute_name(identity, options) if options.names_by_attribute else ""
    if name in ("", identity.user_id):
        return identity
    # The name no longer says which account this is, so the binding must.
    stable_id = identity.stable_id or digest(identity.directory or "", identity.user_id)
    return attrs.evolve(identity, user_id=name, stable_id=stable_id, case_sensitive=False)


def _attribute_name(identity: Identity, options: Options) -> str:
    return profile.fields_of(identity, options).get(get_user_model().USERNAME_FIELD, "").strip()


def find(realm: Realm, identity: Identity, options: Options) -> Any:
    """Return the account's row, renamed if need be, or None if it has none yet."""
    known = as_django_knows(identity, options)
    user = named(known)
    if user and not known.is_named(user.get_username()):
        # MySQL's usual collations ignore accents.
        raise NoUserError(f"Django's database takes it for {user.get_username()!r}")
    if user and _belongs_to_former_account(realm, user, known):
        if known is not identity:
            # Unlike an id, one address can belong to two accounts at a time.
            raise NoUserError(f"Django's user {known.user_id!r} belongs to another account")
        _retire(user)
        user = None
    if user and (has_own_password(user) or Binding.read(user.password).has_id_of(known)):
        return user
    if (earlier := _under_earlier_name(realm, identity, known)) is None:
        if user := user or _matched(known, options):
            return user
        _check_no_row_has_the_address(identity, options)
        return None
    if user:
        names = f"{earlier.get_username()!r} and {user.get_username()!r}"
        raise NoUserError(f"Django has both {names}; rename or delete one of them")
    if options.names_by_attribute and not _attribute_name(identity, options):
        raise NoUserError(f"the user has no attribute for Django's field {options.match_field!r}")
    check_name(known.user_id)
    log.info("Django's user %r is now called %r", earlier.get_username(), known.user_id)
    if _was_retired_active(earlier):
        earlier.is_active = True
    _rename(earlier, known.user_id)
    return earlier


def named(identity: Identity) -> Any:
    field, name = get_user_model().USERNAME_FIELD, identity.user_id
    user = _users().filter(**{field: name}).first()
    if user or identity.case_sensitive or not identity.is_named(name.lower()):
        return user
    # Other backends store a directory's names in lower case. Such a user keeps their data.
    ours = Binding().to(identity.directory, None).directory
    similar = [
        user
        for user in _users().filter(**{f"{field}__iexact": name})[:_MAX_LOOK_ALIKES]
        if same_but_for_case(user.get_username(), name)
        and (_names_are_addresses() or not has_own_password(user))
        and Binding.read(user.password).directory in ("", ours)
    ]
    return similar[0] if len(similar) == 1 else None


def _users() -> Any:
    return get_user_model()._default_manager  # noqa: SLF001 (documented by Django, despite its name)


def _under_earlier_name(realm: Realm, identity: Identity, known: Identity) -> Any:
    """Return the row that the account had before it, or its address, was renamed."""
    by_id = named(identity) if known is not identity else None
    if by_id and Binding.read(by_id.password).is_certainly(Account.of(identity)):
        return by_id
    if known.stable_id is None:
        return None
    fragment = Binding().to(known.directory, known.stable_id).fragment
    user = _users().filter(password__contains=fragment).order_by("-pk").first()
    if user is None or known is not identity:
        return user
    # With `java_exact`, or a module that makes up its stable ids, two users may share one.
    directory = realm.directories.get(identity.directory or "")
    old = resolve(realm.domain, user.get_username(), [directory] if directory else [])
    if old.error:
        raise old.error
    if not (directory and old.is_complete):
        return user if Account.of(identity).has_unique_id else None
    same_id = (each for each in old.accounts if each.stable_id == identity.stable_id)
    return user if all(each.user_id == identity.user_id for each in same_id) else None


def _matched(identity: Identity, options: Options) -> Any:
    """Find a user from before loginmod by `match_field`, and give them the identity's name."""
    field = None if options.names_by_attribute else options.match_field
    if not (field and (value := profile.fields_of(identity, options).get(field))):
        return None
    found = list(_users().filter(**{field: value})[:2])
    if len(found) != 1 or getattr(user := found[0], field) != value:
        return None
    if Binding.read(user.password).directory or has_own_password(user):
        return None
    check_name(identity.user_id)
    setattr(user, user.USERNAME_FIELD, identity.user_id)
    user.save(update_fields=[user.USERNAME_FIELD])
    return user


def check_name(name: str) -> None:
    """Refuse to store a user id in a field for mail addresses."""
    if _names_are_addresses() and "@" not in name:
        raise _needs_match_field(f"{name!r} is not an address")


def _check_no_row_has_the_address(identity: Identity, options: Options) -> None:
    """Refuse to add a second row for a user whom Django knows by their mail address.

    An id such as `bob@corp.local` looks like an address, but need not be the user's.
    """
    if options.names_by_attribute or not _names_are_addresses():
        return
    if (address := _attribute_name(identity, options)) and named(
        attrs.evolve(identity, user_id=address)
    ):
        raise _needs_match_field(f"Django has this user's address, {address!r}")


def _names_are_addresses() -> bool:
    model = get_user_model()
    field = model._meta.get_field(model.USERNAME_FIELD)  # noqa: SLF001 (documented by Django)
    return isinstance(field, EmailField) or field.name == model.get_email_field_name()


def _needs_match_field(problem: str) -> NoUserError:
    field = get_user_model().USERNAME_FIELD
    return NoUserError(
        f"Django's USERNAME_FIELD is {field!r}, and {problem}; set LOGINMOD['match_field'] to "
        f"{field!r}, and give the user the attribute 'mail'"
    )


def _belongs_to_former_account(realm: Realm, user: Any, identity: Identity) -> bool:
    """True if the Django user belonged to an earlier account of this name."""
    binding = Binding.read(user.password)
    if binding.directory or has_own_password(user):
        return binding.is_replaced_by(identity.directory, identity.stable_id)
    # The user was never bound. All that is known is whether loginmod has removed such an account.
    removed_at, joined = realm.revocations.removed_at(identity), getattr(user, "date_joined", None)
    return removed_at > (joined.timestamp() if joined else 0)


def _retire(user: Any) -> None:
    """Free the name of a user whose account is gone. Their data and permissions stay with them.

    The account may only have been renamed. It then gets this row back, as active as it was.
    """
    name, state = user.get_username(), "" if getattr(user, "is_active", True) else "+inactive"
    suffix = f"{state}+former-{user.pk}"
    log.warning("%r is now another account, so Django's user gets the suffix %r", name, suffix)
    user.is_active = False
    _rename(user, name[:100] + suffix)


def _was_retired_active(user: Any) -> bool:
    name, suffix = user.get_username(), f"+former-{user.pk}"
    return bool(name.endswith(suffix) and not name.endswith(f"+inactive{suffix}"))


def _rename(user: Any, name: str) -> None:
    """Rename a user and end their sessions, since revocations under the old name are not seen."""
    binding = Binding.read(user.password)
    user.password = attrs.evolve(binding, revoked_at=binding.revoked_at + 1, extra="").as_text()
    setattr(user, user.USERNAME_FIELD, name)
    user.save()
