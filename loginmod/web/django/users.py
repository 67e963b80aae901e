"""Finding or creating the Django user of an identity."""

import logging
from typing import Any

import attrs
from django.contrib.auth import get_user_model
from django.db import DataError, IntegrityError, transaction
from django.dispatch import Signal

from loginmod.manager.realm import Realm
from loginmod.model.account_snapshots import is_unique
from loginmod.model.identity import Identity
from loginmod.model.text import same_but_for_case
from loginmod.web.django import profile, sessions
from loginmod.web.django.binding import Binding
from loginmod.web.django.options import Options

log = logging.getLogger("loginmod.logins")

populate_user = Signal()
"""Sent with `user` and `identity` when a user has been filled in, and is about to be saved."""

_MAX_LOOK_ALIKES = 20


def up_to_date(
    realm: Realm, identity: Identity, options: Options, all_roles: frozenset[str] | None = None
) -> Any:
    """Return the identity's Django user, created or updated. Return None if it may have none.

    If the identity has a role limit, `all_roles` has the user's own roles, which are what is saved.
    """
    whole = identity if all_roles is None else attrs.evolve(identity, roles=all_roles)
    # Try twice, since another request may be creating the same user.
    for _ in range(2):
        try:
            with transaction.atomic():
                user = _saved(realm, whole, options)
        except (IntegrityError, DataError) as error:
            # The later lines of PostgreSQL's message quote the whole row.
            problem = str(error).partition("\n")[0]
        else:
            return user and _as_signed_in(user, identity, options)
    log.warning("refused %r: Django cannot save the user: %r", identity.user_id, problem)
    return None


def _saved(realm: Realm, identity: Identity, options: Options) -> Any:
    user = _named(identity) or _matched(identity, options)
    if user and not identity.is_named(user.get_username()):
        # MySQL's usual collations ignore accents.
        log.warning("refused %r: Django's database takes it for %r", identity.user_id, user)
        return None
    if user and _was_a_leavers(realm, user, identity):
        _retire(user)
        user = None
    if user is None and options.create_users:
        return _create(identity, options)
    if user is None:
        log.warning("refused %r: Django has no such user; see create_users", identity.user_id)
        return None
    if not _is_free_for(user, identity, options):
        log.warning("refused %r: Django has a user of that name; see adopt_users", user)
        return None
    binding = Binding.read(user.password).to(identity.directory, identity.stable_id)
    sessions.save_binding(user, binding)
    _update(user, identity, options)
    return user


def existing(identity: Identity, options: Options) -> Any:
    """Return the Django user that `up_to_date` gave this identity earlier, if it still has it."""
    if (user := _named(identity)) is None or not _is_free_for(user, identity, options):
        return None
    if not identity.is_named(user.get_username()):
        return None
    if Binding.read(user.password).is_replaced_by(identity.directory, identity.stable_id):
        return None
    return _as_signed_in(user, identity, options)


def _as_signed_in(user: Any, identity: Identity, options: Options) -> Any:
    if identity.role_limit is not None:
        profile.limit(user, identity, options)
    return user


def _update(user: Any, identity: Identity, options: Options) -> None:
    before = profile.values_of(user)
    profile.set_flags(user, identity, options)
    profile.set_groups(user, identity, options)
    if options.update_users:
        _populate(user, identity, options)
    # Save only what has changed, since Basic and tokens come here with every request.
    changed = [name for name, value in profile.values_of(user).items() if value != before[name]]
    if changed:
        user.save(update_fields=changed)


def _populate(user: Any, identity: Identity, options: Options) -> None:
    profile.copy_attributes(user, identity, options)
    populate_user.send(type(user), user=user, identity=identity)


def _users() -> Any:
    return get_user_model()._default_manager  # noqa: SLF001 (documented by Django, despite its name)


def _named(identity: Identity) -> Any:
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
        and not sessions.has_own_password(user)
        and Binding.read(user.password).directory in ("", ours)
    ]
    return similar[0] if len(similar) == 1 else None


def _matched(identity: Identity, options: Options) -> Any:
    """Find a user from before loginmod by `match_field`, and give them the identity's name."""
    field = options.match_field
    if not (field and (value := profile.fields_of(identity, options).get(field))):
        return None
    found = list(_users().filter(**{field: value})[:2])
    if len(found) != 1 or getattr(user := found[0], field) != value:
        return None
    if Binding.read(user.password).directory or sessions.has_own_password(user):
        return None
    setattr(user, user.USERNAME_FIELD, identity.user_id)
    user.save(update_fields=[user.USERNAME_FIELD])
    return user


def _create(identity: Identity, options: Options) -> Any:
    model = get_user_model()
    password = Binding().to(identity.directory, identity.stable_id).as_password()
    user = model(**{model.USERNAME_FIELD: identity.user_id}, password=password)
    # Fill the user in first, since a project's own model may have required fields.
    profile.set_flags(user, identity, options)
    _populate(user, identity, options)
    user.save()
    profile.set_groups(user, identity, options)
    return user


def _is_free_for(user: Any, identity: Identity, options: Options) -> bool:
    """The directory's "admin" may be a different person from Django's, or another directory's."""
    old = Binding.read(user.password)
    new = old.to(identity.directory, identity.stable_id)
    same_account = old.account == new.account and is_unique(identity.stable_id)
    is_taken = old.directory not in ("", new.directory) and not same_account
    return options.adopt_users or not (is_taken or sessions.has_own_password(user))


def _was_a_leavers(realm: Realm, user: Any, identity: Identity) -> bool:
    """True if the Django user belonged to an earlier account of this name."""
    binding = Binding.read(user.password)
    if binding.directory or sessions.has_own_password(user):
        return binding.is_replaced_by(identity.directory, identity.stable_id)
    # The user was never bound. All that is known is whether loginmod has removed such an account.
    removed_at, joined = realm.revocations.removed_at(identity), getattr(user, "date_joined", None)
    return removed_at > (joined.timestamp() if joined else 0)


def _retire(user: Any) -> None:
    """Free the name of a user whose account is gone. Their data and permissions stay with them."""
    name, suffix = user.get_username(), f"+former-{user.pk}"
    log.warning("%r is now another account, so Django's user gets the suffix %r", name, suffix)
    setattr(user, user.USERNAME_FIELD, name[:100] + suffix)
    user.is_active = False
    # This also ends their sessions.
    user.set_unusable_password()
    user.save()
