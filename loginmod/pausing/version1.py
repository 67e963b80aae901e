"""Converting a paused login of format 1, which release 0.2.0 wrote, to the current format.

Format 1 has no phase and no statuses, so they are worked out from its flags.
"""

from typing import Any

from loginmod.engine.state import Phase, Status

Json = dict[str, Any]


def convert(saved: Json) -> Json:
    """Take the decrypted record of a paused login, and return it as format 2 has it."""
    saved = dict(saved)
    old, position = saved.pop("attempt"), saved.pop("position")
    hook = old["late"][0] if old.get("late") else None
    steps = [_step(step, is_waiting=number == position) for number, step in enumerate(old["steps"])]
    same = "credentials identity subject shared guesses asked secrets questions_asked table"
    saved["login"] = {key: old[key] for key in same.split()} | {
        "phase": hook or Phase.LOGIN.name.lower(),
        "position": position,
        "question": saved.pop("question"),
        "steps": steps,
        "replies": [reply[1:] for reply in old["replies"] if reply[0] == position],
        "lookups": old["answers"],
        "deferred": old["chores"],
        "policy_data": {},
    }
    return saved


def _step(old: Json, *, is_waiting: bool) -> Json:
    status = _status(old, is_waiting=is_waiting)
    return {
        "status": status.value,
        "error": old["outcome"] if status is Status.FAILED else None,
        # Format 1 does not record this. Restoring a reply to a secret question sets it again.
        "asked_for_secret": False,
        "change": old["change"],
        "unfinished": old["draft"],
        "modules": old["modules"],
    }


def _status(old: Json, *, is_waiting: bool) -> Status:
    applies, outcome = old.get("applies", True), old["outcome"]
    if not old["finished"]:
        return Status.STARTED if is_waiting and applies else Status.PENDING
    if "error" in outcome:
        return Status.FAILED
    if outcome["value"] is None:
        return Status.INAPPLICABLE if applies else Status.SKIPPED
    if outcome["value"] is False:
        return Status.IGNORED
    return Status.PASSED if old.get("succeeded", True) else Status.COMMIT_FAILED
