"""A search for known secrets in everything that loginmod shows or keeps."""

import base64
import html
import json
import logging
import traceback
from collections import defaultdict
from collections.abc import Mapping
from urllib.parse import quote, quote_plus

import loginmod
from loginmod.pausing.packing import attributes_of

#: This much of a long secret counts as a leak, since messages are often cut short.
PIECE = 20


def spellings(secret):
    """The pieces of a secret, as it is and in the encodings that a program might give it."""
    data = secret.encode()
    whole = {secret, quote(secret, safe=""), quote_plus(secret), html.escape(secret), data.hex()}
    whole |= {json.dumps(secret)[1:-1], repr(data)[2:-1]}
    for shift in range(3):
        # Base64 depends on where the secret starts, and its ends depend on what is beside it.
        for encode in (base64.b64encode, base64.urlsafe_b64encode):
            whole.add(encode(data[shift:])[: (len(data) - shift) // 3 * 4].decode())
    starts = range(0, max(map(len, whole)), PIECE // 2)
    pieces = {text[start : start + PIECE] for text in whole for start in starts}
    return {piece for piece in pieces if len(piece) == PIECE or piece in whole}


def inside(value, seen):
    """Yield every text that a listener could reach from a value."""
    if isinstance(value, str | bytes):
        yield str(value)
    elif id(value) not in seen and not isinstance(value, type | loginmod.Store):
        seen[id(value)] = value
        yield from (repr(value), str(value))
        if isinstance(value, Mapping):
            parts = [*value.keys(), *value.values()]
        elif isinstance(value, list | tuple | set | frozenset):
            parts = value
        else:
            parts = attributes_of(value).values()
        if isinstance(value, BaseException):
            yield "".join(traceback.format_exception(value))
        for part in parts:
            yield from inside(part, seen)


class Watch:
    """Plant secrets, run logins, and then call `leaks`."""

    def __init__(self, caplog, folder):
        for name in ("", "loginmod", "sqlalchemy", "sqlalchemy.engine", "sqlalchemy.pool"):
            caplog.set_level(logging.DEBUG, name)
        self._caplog, self.folder = caplog, folder
        #: For each secret, the places in which it is allowed.
        self._secrets = {}
        self._texts = defaultdict(list)

    def plant(self, *secrets, but=()):
        for secret in secrets:
            assert len(secret) >= 8, "a short secret would be found by chance"
            self._secrets[secret] = but
        return secrets[0]

    def follow(self, security):
        """Search this configuration's events and reprs, and all that its store is given."""
        manager = loginmod.AuthenticationManager(security, "main")
        manager.add_listener(lambda event: self._texts["events"].extend(inside(event, {})))
        domain = security._domain("main")
        self.saw("reprs", security, security.store, domain, *domain.all_entries())
        self.saw("reprs", *(security.directory(name).options for name in security.directory_names))
        swap = security.store.swap

        def noting_swap(kind, key, old, new):
            self.saw("stored", key, new and new.encode())
            return swap(kind, key, old, new)

        security.store.swap = noting_swap

    def saw(self, place, *values):
        self._texts[place] += [text for value in values for text in (repr(value), str(value))]

    def call(self, function, *arguments, **more):
        """Return the call's result or its `LoginError`, and search what either would show."""
        try:
            result = function(*arguments, **more)
        except loginmod.LoginError as error:
            result = error
            self.saw("errors", error, error.reason, error.public_message)
            self.saw("errors", "".join(traceback.format_exception(error)))
        self.saw("reprs", result, *(each for each in arguments if not isinstance(each, str | dict)))
        self.saw("traces", *more.get("trace", ()))
        return result

    def plant_cookies(self, visitor):
        """Plant each session id, token and ticket that the site gives this browser."""

        def plant(response):
            for name, value in response.cookies.items():
                if name in ("loginmod_session", "loginmod_remember") and value:
                    self.plant(value.rpartition(".")[2])
                elif name == "loginmod_c_step" and value:
                    self.plant(json.loads(base64.urlsafe_b64decode(value + "=="))[1]["ticket"])

        visitor.event_hooks["response"].append(plant)
        return visitor

    def read_console(self, administrator, *users):
        pages = ["", "/health", "/draft", "/refusals", "/sessions", "/users"]
        for page in [*pages, *(f"/users?user={user}" for user in users)]:
            response = administrator.get(f"/console{page}")
            assert response.status_code == 200, (page, response)
            self.saw("console", response.text)

    def text(self, place):
        if place == "log":
            # The test's own HTTP client logs the cookies that it is given.
            ours = (each for each in self._caplog.records if not each.name.startswith("http"))
            return "\n".join(map(logging.Formatter().format, ours))
        files = self.folder.glob("*.db*") if place == "stored" else ()
        return "\n".join([*self._texts[place], *(file.read_text("latin-1") for file in files)])

    def leaks(self):
        """Return each place in which a secret was found, with the text around it."""
        assert self._secrets
        found = {}
        for place in sorted({"log", "stored", *self._texts}):
            text = self.text(place)
            for secret, allowed in self._secrets.items():
                pieces = () if place in allowed else spellings(secret)
                if piece := next((each for each in pieces if each in text), None):
                    found[place] = text[max(text.index(piece) - 200, 0) :][:300]
        return found
