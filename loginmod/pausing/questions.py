"""Saving and restoring a question. A page can show it without restoring the rest of the login."""

import contextlib
from typing import Any

import attrs

from loginmod.model import callbacks
from loginmod.model.question import DETAILS, Question
from loginmod.pausing.attributes import Json
from loginmod.pausing.packing import Packer, PackingError, Unpacker


def save_question(question: Question) -> Json:
    packer = Packer({})
    everything = {**question.shown, **question.fields}
    fields = {name: pack_callback(packer, field) for name, field in everything.items()}
    saved = {"title": question.title, "fields": fields, "table": packer.table}
    return saved | {name: getattr(question, name) for name in DETAILS}


def restore_question(saved: Json) -> Question:
    unpacker = Unpacker(saved["table"], {})
    fields = {name: unpack_callback(unpacker, field) for name, field in saved["fields"].items()}
    return attrs.evolve(
        Question.of(saved["title"], fields),
        alternatives=tuple(saved.get("alternatives", ())),
        poll_after=saved.get("poll_after"),
        redirect_url=saved.get("redirect_url"),
    )


def pack_callback(packer: Packer, callback: callbacks.Callback) -> Json:
    """Pack a callback, with its built-in base class as a fallback if its own is not found."""
    classes = type(callback).__mro__
    built_in: Any = next(cls for cls in classes if cls.__module__ == callbacks.__name__)
    values = {field.name: getattr(callback, field.name) for field in attrs.fields(built_in)}
    # A prompt may be a lazy translation.
    values["prompt"] = str(callback.prompt)
    packed = {"built-in": packer.pack(built_in(**values))}
    with contextlib.suppress(PackingError):
        packed["own"] = packer.pack(callback)
    return packed


def unpack_callback(unpacker: Unpacker, packed: Json) -> Any:
    with contextlib.suppress(PackingError, KeyError):
        return unpacker.unpack(packed["own"])
    return unpacker.unpack(packed["built-in"])
