"""How an action can end, and the wording that the actions share."""

from collections.abc import Mapping, Sequence

import attrs


@attrs.frozen
class Done:
    """What happened, for the page that the browser is sent to next."""

    text: str
    #: True if nothing was found to act on, so that the text must not look like a success.
    had_no_effect: bool = False
    #: The query of the Users page to go to. None stays on the page of the form.
    users_page: Mapping[str, str] | None = None


@attrs.frozen
class Confirmation:
    """Nothing has been changed yet. The administrator is asked first."""

    heading: str
    text: str
    button: str
    warnings: Sequence[str] = ()
    #: The label of a checkbox that ends the user's sessions as well.
    offer: str = ""


@attrs.frozen
class NewLink:
    """A password link, which is shown once."""

    user_id: str
    url: str = attrs.field(repr=False)
    lifetime: str


Result = Done | Confirmation | NewLink


def counted(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
