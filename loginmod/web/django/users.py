"""Creating or updating the Django user of an identity."""

import logging
from typing import Any

import attrs
from django.contrib.auth import get_user_model
from django.db import DataError, IntegrityError, transaction
from django.dispatch import Signal

from loginmod.accounts.binding import Binding
from loginmod.contracts.origins import source_of
from loginmod.manager.realm import Realm
from loginmod.model.account import Account
from loginmod.model.identity import Identity
from loginmod.web.django import profile, rows, sessions
from loginmod.web.django.options import Options

log = logging.getLogger("loginmod.logins")

populate_user = Signal()
"""A signal, sent when a Django user has been filled in and is about to be saved.

Its arguments are `user` and `identity`. Connect a receiver to set further fields of the user.
"""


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
        except rows.NoUserError as error:
            log.warning("refused %r: %s", identity.user_id, error)
            return None
        except (IntegrityError, DataError) as error:
            # The later lines of PostgreSQL's message quote the whole row.
            problem = str(error).partition("\n")[0]
        else:
            return _as_signed_in(user, identity, options)
    log.warning("refused %r: Django cannot save the user: %r", identity.user_id, problem)
    return None


def _saved(realm: Realm, identity: Identity, options: Options) -> Any:
    user, known = rows.find(realm, identity, options), rows.as_django_knows(identity, options)
    if user is None and not options.create_users:
        raise rows.NoUserError("Django has no such user; see create_users")
    if user is None:
        return _create(known, identity, options)
    if not _is_free_for(user, known, options):
        raise rows.NoUserError("Django has a user of that name; see adopt_users")
    sessions.save_binding(user, Binding.read(user.password).to(known.directory, known.stable_id))
    _update(user, identity, options)
    return user


def existing(identity: Identity, options: Options) -> Any:
    """Return the Django user that `up_to_date` gave this identity earlier, if it still has it."""
    # An earlier release named every user by their id.
    for known in dict.fromkeys([rows.as_django_knows(identity, options), identity]):
        user = rows.named(known)
        if user and known.is_named(user.get_username()) and _is_free_for(user, known, options):
            binding = Binding.read(user.password)
            is_replaced = binding.is_replaced_by(known.directory, known.stable_id)
            return None if is_replaced else _as_signed_in(user, identity, options)
    return None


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


def _create(known: Identity, identity: Identity, options: Options) -> Any:
    rows.check_name(known.user_id)
    model = get_user_model()
    password = Binding().to(known.directory, known.stable_id).as_text()
    user = model(**{model.USERNAME_FIELD: known.user_id}, password=password)
    # Fill the user in first, since a project's own model may have required fields.
    profile.set_flags(user, identity, options)
    _populate(user, identity, options)
    user.save()
    profile.set_groups(user, identity, options)
    return user


def _is_free_for(user: Any, identity: Identity, options: Options) -> bool:
    """The directory's "admin" may be a different person from Django's, or another directory's."""
    binding = Binding.read(user.password)
    account = Account.of(identity)
    is_taken = bool(binding.directory) and not binding.is_certainly(account)
    if is_taken and (source := source_of(account, options.realm.directories)):
        is_taken = not binding.is_certainly(source)
    return options.adopt_users or not (is_taken or sessions.has_own_password(user))
