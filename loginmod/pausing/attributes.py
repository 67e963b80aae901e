"""Saving a module's attributes when a login pauses, and handling those that cannot be saved."""

import functools
import sys
from typing import Any

from loginmod.contracts.module import DelegatingModule, LoginModule
from loginmod.pausing.packing import (
    Packer,
    PackingError,
    Unpacker,
    attributes_of,
    is_declared_record,
)
from loginmod.pausing.unsaved import Unsaved, message_of

Json = dict[str, Any]

#: The engine sets these on every instance.
_ENGINE_ATTRIBUTES = ("options", "subject", "shared_state", "_loginmod_state")


def save_value(packer: Packer, value: object, name: str) -> Json:
    """Pack a value, or record why it cannot be packed. `name` identifies it in error messages."""
    if type(value) is Unsaved:
        return {"name": name, "lost": message_of(value)}
    try:
        return {"name": name, "value": packer.pack(value)}
    except PackingError as error:
        return {"name": name, "lost": _loss(name, str(error))}


def restore_value(unpacker: Unpacker, saved: Json) -> Any:
    if "lost" in saved:
        return Unsaved(saved["lost"])
    try:
        return unpacker.unpack(saved["value"])
    except PackingError as error:
        return Unsaved(_loss(saved["name"], str(error)))


def save_attributes(packer: Packer, module: LoginModule) -> Json:
    saved = {}
    for attribute, value in _own_attributes(module).items():
        name = f"{type(module).__name__}.{attribute}"
        is_global = _is_global(value, module, packer)
        data: Json
        if is_global and type(value) not in (list, dict, set):
            data = {"name": name, "lost": _loss(name, "all logins share this object")}
        else:
            data = save_value(packer, value, name)
        if "lost" in data and not is_global:
            data["parts"] = _save_parts(packer, value, name)
        saved[attribute] = data | {"global": is_global}
    return saved


def restore_attributes(unpacker: Unpacker, module: LoginModule, saved: Json) -> None:
    """Set the saved attributes on a new instance, whose `__init__` has just run."""
    made_by_init = _own_attributes(module)
    for attribute in made_by_init.keys() - saved.keys():
        delattr(module, attribute)
    packer = Packer({}, unpacker.own_packages)
    for attribute, data in saved.items():
        value, fresh = restore_value(unpacker, data), made_by_init.get(attribute)
        if data["global"] and _is_global(fresh, module, packer):
            continue
        # If __init__ rebuilt an unsaved object, keep the new one. Plain data such as None or []
        # does not count: it is only a placeholder for, say, a connection that login() opened.
        if type(value) is Unsaved and not packer.can_pack(fresh):
            _restore_parts(unpacker, fresh, data.get("parts", []))
            continue
        is_cache = isinstance(getattr(type(module), attribute, None), functools.cached_property)
        if not (type(value) is Unsaved and is_cache):
            object.__setattr__(module, attribute, value)


def _parts(value: Any, packer: Packer) -> dict[Any, Any]:
    if issubclass(type(value), dict):
        return dict(value)
    return attributes_of(value) if packer.is_record(type(value)) else {}


def _save_parts(packer: Packer, value: object, name: str) -> list[list[Json]]:
    """Save the packable parts of an unpackable dict or object, such as the data next to a lock."""
    parts = _parts(value, packer)
    if not packer.can_pack([part for part in parts.values() if packer.can_pack(part)]):
        # The parts are too large when packed together.
        return []
    return [
        [save_value(packer, key, name), save_value(packer, part, name)]
        for key, part in parts.items()
    ]


def _restore_parts(unpacker: Unpacker, fresh: Any, saved: list[list[Json]]) -> None:
    """Put the saved parts into the new object that `__init__` has built."""
    packer = Packer({}, unpacker.own_packages)
    remade, kept = _parts(fresh, packer), {}
    for saved_key, saved_part in saved:
        key, part = restore_value(unpacker, saved_key), restore_value(unpacker, saved_part)
        if type(key) is Unsaved:
            return
        if type(part) is not Unsaved:
            kept[key] = part
        elif packer.can_pack(remade.get(key)):
            # `__init__` did not rebuild this unsaved part, which may be a connection that is opened
            # on first use. The saved data would describe the old connection, so leave the new
            # object as it is.
            return
    if isinstance(fresh, dict):
        fresh.update(kept)
    elif remade:
        for key, part in kept.items():
            object.__setattr__(fresh, key, part)


def _loss(name: str, why: str) -> str:
    return f"{name} did not survive the pause for a question: {why}"


def _own_attributes(module: LoginModule) -> dict[str, Any]:
    skipped = [*_ENGINE_ATTRIBUTES]
    if isinstance(module, DelegatingModule):
        skipped.append("delegate")
    return {name: value for name, value in attributes_of(module).items() if name not in skipped}


def _is_global(value: object, module: LoginModule, packer: Packer) -> bool:
    """True if this is a mutable object that all logins share, so a copy cannot replace it."""
    kind = type(value)
    is_plain_object = packer.is_record(kind) and not is_declared_record(kind)
    if not (is_plain_object or issubclass(kind, list | dict | set)):
        return False
    for cls in type(module).__mro__:
        file_globals = getattr(sys.modules.get(cls.__module__), "__dict__", {})
        if any(value is named for named in (*vars(cls).values(), *file_globals.values())):
            return True
    return False
