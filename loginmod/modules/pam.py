"""The `pam` module.

A PAM transaction lives in one process and cannot wait for a web page. So each transaction here runs
from start to end with answers that were collected beforehand. If PAM asks for something else, the
transaction is given up, the user is asked, and a new one starts. Only the password is ever given to
two transactions: an answer may be a one-time code, so it is asked for again.
"""

import contextlib
import ctypes
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import pamela

from loginmod.model.advice import with_advice
from loginmod.model.callbacks import Callback
from loginmod.model.errors import (
    AccessDeniedError,
    AccountExpiredError,
    BadCredentialsError,
    DirectoryUnavailableError,
    InputRequiredError,
    LoginError,
    PasswordExpiredError,
    mark_as_guess,
)
from loginmod.model.identity import Identity
from loginmod.model.process import Lock
from loginmod.model.text import one_line, plain_if_code
from loginmod.model.threads import blocking
from loginmod.modules.external_password import ExternalPassword

#: The most prompts that one login may meet besides the password and those in the option `prompts`.
MAX_NEW_PROMPTS = 3
_MAX_LABEL = 1000
_SYSTEM_FOLDERS = (Path("/etc/pam.d"), Path("/usr/lib/pam.d"))

# Linux-PAM's numbers (security/_pam_types.h) that pamela does not name.
_DISALLOW_NULL_AUTHTOK = 1
_FAIL_DELAY = 10
_BUF_ERR = 5
_CONV_ERR = 19
#: PAM_OPEN_ERR, PAM_SYMBOL_ERR, PAM_SERVICE_ERR, PAM_SYSTEM_ERR, PAM_BUF_ERR, PAM_AUTHINFO_UNAVAIL,
#: PAM_ABORT and PAM_MODULE_UNKNOWN.
_OUTAGES = (1, 2, 3, 4, 5, 9, 26, 28)
_ACCOUNT_STATES: dict[int, type[LoginError]] = {
    12: PasswordExpiredError,  # PAM_NEW_AUTHTOK_REQD
    13: AccountExpiredError,  # PAM_ACCT_EXPIRED
    27: PasswordExpiredError,  # PAM_AUTHTOK_EXPIRED
}
_DELAY_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_int, ctypes.c_uint, ctypes.c_void_p)

# PAM's modules are mostly written for programs that serve one login each, and may keep static data
# or rely on file locks, which do not keep threads apart.
_ONE_AT_A_TIME = Lock()
_WAIT_SECONDS = 20


@attrs.frozen
class _Prompt:
    #: How PAM's prompt starts.
    text: str
    #: What the user is shown, with the messages that PAM sent just before the prompt.
    label: str


class Pam(ExternalPassword):
    """Runs the `auth` and `account` rules of a Linux-PAM service."""

    @attrs.frozen(kw_only=True)
    class Options(ExternalPassword.Options):
        service: str
        config_dir: Path | None = None
        prompts: tuple[str, ...] = ()
        concurrent: bool = False

        def __attrs_post_init__(self) -> None:
            # PAM would drop the folder and change the case, and so read another file.
            if not self.service or "/" in self.service or self.service != self.service.lower():
                raise ValueError("'service' is the name of a PAM service, in lower case")
            if len(self.prompts) > 10 or not all(map(str.strip, self.prompts)):
                raise ValueError("'prompts' has at most 10 texts, and none is empty")

    options: Options
    #: The prompts at which this login's earlier transactions were given up.
    _learnt: tuple[_Prompt, ...] = ()

    def verify(self, username: str, password: str) -> Identity:
        _check_service(self.options)
        listed = len(self.options.prompts)
        answers = self._ask()
        while True:
            conversation = _Conversation(password, answers[:listed], answers[listed:])
            result = _run(self.options, username, self.client.ip, conversation)
            # Look at the conversation first. PAM's rules may pass over a prompt that failed.
            if conversation.refusal is not None:
                raise conversation.refusal
            if conversation.unanswered is None:
                return _user_of(result, conversation)
            self._learn(conversation.unanswered, conversation)
            try:
                answers = self._ask()
            except InputRequiredError as question:
                # Some rules prompt again only after a wrong password. If this did not count towards
                # lockout, passwords could be tried without limit.
                mark_as_guess(question)
                raise

    def _ask(self) -> list[tuple[str, str]]:
        """Ask for every known prompt at once. Return each prompt's text with its answer."""
        listed = [_Prompt(one_line(text), text) for text in self.options.prompts]
        prompts = [*listed, *self._learnt]
        if not prompts:
            return []
        # Each longer list of fields is a new question, so it never gets an earlier one's answers.
        # Any answer may be a code, and only secret fields count as guesses.
        fields = {
            "answer" if number == 1 else f"answer{number}": Callback(prompt.label, secret=True)
            for number, prompt in enumerate(prompts, 1)
        }
        given = self.challenge(InputRequiredError.title, **fields)
        return [
            (prompt.text, plain_if_code(given[name]))
            for prompt, name in zip(prompts, fields, strict=True)
        ]

    def _learn(self, prompt: _Prompt, conversation: "_Conversation") -> None:
        if conversation.learnt_answers:
            raise AccessDeniedError(reason="PAM's prompts change from one transaction to the next")
        if len(self._learnt) >= MAX_NEW_PROMPTS:
            raise AccessDeniedError(reason=f"PAM has over {MAX_NEW_PROMPTS} unlisted prompts")
        self._learnt += (prompt,)

    @classmethod
    def check_connection(cls, options: Options) -> bool:
        _check_service(options)
        return True


@attrs.define(repr=False)
class _Conversation:
    """Answers the prompts of one transaction. Each answer is given at most once."""

    _password: str
    #: The answers that have not been given yet, each with the text that its prompt starts with.
    _listed_answers: list[tuple[str, str]]
    learnt_answers: list[tuple[str, str]]
    gave_password: bool = False
    #: The first prompt that had no answer. No later prompt is answered.
    unanswered: _Prompt | None = None
    refusal: LoginError | None = None
    _messages: list[str] = attrs.Factory(list)
    _answered: set[str] = attrs.Factory(set)

    def converse(self, count: int, messages: Any, responses: Any, _: object) -> int:
        """The conversation function of pam_conv(3)."""
        try:
            return self._respond([messages[index].contents for index in range(count)], responses)
        except BaseException as error:
            # ctypes would print the exception and return an undefined result to PAM.
            self.refusal = LoginError(f"the PAM conversation raised {type(error).__name__}")
            return _CONV_ERR

    def _respond(self, messages: list[Any], responses: Any) -> int:
        answers = {}
        for index, message in enumerate(messages):
            raw = ctypes.cast(message.msg, ctypes.c_char_p).value or b""
            text = one_line(raw.decode(errors="replace"))
            if message.msg_style in (pamela.PAM_ERROR_MSG, pamela.PAM_TEXT_INFO):
                self._messages.append(text)
            elif answer := self._answer(text, message.msg_style):
                answers[index] = answer.encode()
            else:
                return _CONV_ERR
        # Some modules pass no place for responses when they only send a message.
        if not responses:
            return _CONV_ERR if answers else 0
        # PAM frees the responses, so they must come from the C allocator.
        memory = pamela.CALLOC(len(messages), ctypes.sizeof(pamela.PamResponse))
        if not memory:
            return _BUF_ERR
        array = ctypes.cast(memory, ctypes.POINTER(pamela.PamResponse))
        for index, encoded in answers.items():
            array[index].resp = pamela.STRDUP(encoded)
        responses[0] = array
        return 0

    def _answer(self, text: str, style: int) -> str | None:
        messages, self._messages = self._messages, []
        if self.unanswered or self.refusal:
            return None
        is_hidden = style == pamela.PAM_PROMPT_ECHO_OFF
        if not is_hidden and style != pamela.PAM_PROMPT_ECHO_ON:
            self.refusal = LoginError(f"PAM sent a prompt of the unknown style {style}")
            return None
        answer = _take(self._listed_answers, text)
        if answer is None and is_hidden and not self.gave_password:
            self.gave_password = True
            return self._password
        if answer is None:
            answer = _take(self.learnt_answers, text)
        if answer is None and text in self._answered:
            self.refusal = BadCredentialsError(reason="PAM repeated a prompt that was answered")
        elif answer is None:
            label = " ".join([*messages, text.rstrip(": ")]).strip()
            self.unanswered = _Prompt(text, label[-_MAX_LABEL:] or "Answer")
        elif not answer:
            self.refusal = BadCredentialsError(reason="the answer is empty")
        self._answered.add(text)
        return answer


def _take(answers: list[tuple[str, str]], prompt: str) -> str | None:
    for index, (start, _) in enumerate(answers):
        if prompt.startswith(start):
            return answers.pop(index)[1]
    return None


@attrs.frozen
class _Result:
    #: What pam_authenticate returned or, if that passed, pam_acct_mgmt.
    code: int
    authenticated: bool
    #: PAM_USER at the end. A PAM module may have changed it.
    user: str | None


def _user_of(result: _Result, conversation: _Conversation) -> Identity:
    if result.code == pamela.PAM_SUCCESS:
        if not conversation.gave_password:
            # pam_rootok, for one, passes everybody when the application runs as root.
            raise AccessDeniedError(reason="PAM passed the user without asking for the password")
        if not result.user or result.user != result.user.strip():
            raise AccessDeniedError(reason="PAM ended with no usable user name")
        return Identity(result.user)
    call = "pam_acct_mgmt" if result.authenticated else "pam_authenticate"
    reason = f"{call}: {pamela.PAMError(errno=result.code).message}"
    if result.code in _OUTAGES:
        outage = DirectoryUnavailableError(f"PAM is unavailable: {reason}")
        # One rule may have refused the password before the next one found its server down.
        raise (
            mark_as_guess(outage)
            if conversation.gave_password and not result.authenticated
            else outage
        )
    otherwise = AccessDeniedError if result.authenticated else BadCredentialsError
    refusal = _ACCOUNT_STATES.get(result.code, otherwise)(reason=reason)
    # A rule may report an expired password without having checked it.
    raise refusal if result.authenticated else with_advice(refusal, LoginError.public_message)


def _check_service(options: Pam.Options) -> None:
    """Refuse a service that has no file, for which PAM would use the rules of `other`."""
    folders = [options.config_dir] if options.config_dir else _SYSTEM_FOLDERS
    if not any((folder / options.service).is_file() for folder in folders):
        raise DirectoryUnavailableError(f"{folders[0]} has no PAM service {options.service!r}")


def _run(
    options: Pam.Options, username: str, ip: str | None, conversation: _Conversation
) -> _Result:
    """Run one whole transaction."""
    delays: list[int] = []
    # C holds pointers to these two, so they must stay referenced until the transaction has ended.
    converse = pamela.CONV_FUNC(conversation.converse)
    note_delay = _DELAY_FUNCTION(lambda code, microseconds, data: delays.append(microseconds))
    with _exclusive(options):
        handle = _start(options, username, converse)
        code = _CONV_ERR
        try:
            pamela.PAM_SET_ITEM(handle, _FAIL_DELAY, ctypes.cast(note_delay, ctypes.c_char_p))
            if ip:
                handle.set_item(pamela.PAM_RHOST, ip)
            code = blocking(lambda: pamela.PAM_AUTHENTICATE(handle, _DISALLOW_NULL_AUTHTOK))
            authenticated = code == pamela.PAM_SUCCESS
            if authenticated and not (conversation.unanswered or conversation.refusal):
                code = blocking(lambda: pamela.PAM_ACCT_MGMT(handle, _DISALLOW_NULL_AUTHTOK))
            user = handle.get_item(pamela.PAM_USER)
        finally:
            pamela.PAM_END(handle, code)
    if not authenticated and not conversation.unanswered:
        # This is PAM's own delay after a failure, moved to where it holds up no other login.
        time.sleep(max(delays, default=0) / 1e6)
    return _Result(code, authenticated, user)


@contextlib.contextmanager
def _exclusive(options: Pam.Options) -> Iterator[None]:
    if options.concurrent:
        yield
        return
    if not _ONE_AT_A_TIME.acquire(timeout=_WAIT_SECONDS):
        raise DirectoryUnavailableError(f"PAM has been busy for {_WAIT_SECONDS} seconds")
    try:
        yield
    finally:
        _ONE_AT_A_TIME.release()


def _start(options: Pam.Options, username: str, converse: object) -> Any:
    handle, conversation = pamela.PamHandle(), pamela.PamConv(converse, None)
    arguments = options.service.encode(), username.encode(), ctypes.byref(conversation)
    if options.config_dir:
        folder = bytes(options.config_dir)
        code = pamela.LIBPAM.pam_start_confdir(*arguments, folder, ctypes.byref(handle))
    else:
        code = pamela.PAM_START(*arguments, ctypes.byref(handle))
    if code != pamela.PAM_SUCCESS:
        message = pamela.PAMError(errno=code).message
        raise DirectoryUnavailableError(f"PAM is unavailable: pam_start: {message}")
    return handle
