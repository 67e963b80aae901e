import pytest

from tests.support import context, login, refusal

DIRECTORY = {
    "type": "loginmod.testing:MemoryDirectory",
    "users": {"John": {"password": "secret", "groups": "a"}},
}


def test_the_directory(stack):
    security = stack("password", "custom-membership", directories={"people": DIRECTORY})
    directory = security.directory("people")
    assert (login(security).user_id, len(directory.memberships("john"))) == ("John", 2)
    directory.add("mary", "secret", enabled=False)
    errors = [refusal(security, "john", "wrong"), refusal(security, "mary")]
    directory.down = True
    names = [type(error).__name__ for error in (*errors, refusal(security))]
    assert names == ["BadCredentialsError", "AccountDisabledError", "DirectoryUnavailableError"]


@pytest.mark.parametrize(
    ("script", "result"),
    [
        ("pass", "passed"),
        ("ignore", "ignored"),
        ("fail", "failed"),
        ("outage", "failed"),
        ("crash", "failed"),
    ],
)
def test_the_scripted_module(stack, script, result):
    scripted = {"module": "loginmod.testing:ScriptedModule"}
    attempt = context(
        stack(
            scripted | {"options": {"user_id": "mary", "groups": "a"}},
            scripted | {"flag": "optional", "options": {"login": script}},
        )
    )
    assert attempt.login().identity.roles == {"a"}
    assert attempt.trace[1].result == result
