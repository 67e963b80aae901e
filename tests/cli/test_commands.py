import pytest

import loginmod
from loginmod.directories.hashes import verify
from tests.servers.process import free_port


@pytest.fixture
def john(run):
    run("init")
    run("users add John --group /platform/users --group manager:/a --password-stdin", "secret\n")


def test_login_prints_the_identity(run, john):
    for line in (
        "--json -c security.yaml login john",
        "login john -d main -c security.yaml --json",
    ):
        result = run(f"{line} --password-stdin", "secret\r\n")
        assert (result["user_id"], result["roles"]) == ("John", ["a", "users"])
        assert result["memberships"] == ["manager:/a", "member:/platform/users"]


def test_only_explain_tells_an_unknown_user_from_a_wrong_password(run, john):
    assert run("login john", "hunter2\n", 1) == run("login nobody", "hunter2\n", 1)
    table = run("login john --explain", "hunter2\n", 1)
    assert "wrong password for 'John'" in table
    assert "hunter2" not in table
    trace = run("login nobody --explain --json --password-stdin", "x", 1)["trace"]
    assert [call["phase"] for call in trace] == ["login", "abort", "abort"]


def test_managing_a_user(run, john):
    run("users passwd john", "new\nnew\n")
    run("users grant john ops --group editor:/a")
    run("users revoke john /a /missing", code=1)
    run("users revoke john /a")
    run("users disable john")
    assert run("login john --password-stdin --json", "new", 1)["error"] == "AccountDisabledError"
    assert run("users list --json")["users"] == [
        {
            "user_id": "John",
            "enabled": False,
            "memberships": ["member:/ops", "member:/platform/users"],
        }
    ]
    run("users enable john")
    run("login john --password-stdin", "new")
    run("users remove JOHN")
    assert run("users list") == "no users\n"


@pytest.mark.parametrize(
    ("line", "typed", "code", "message"),
    [
        ("init", None, 2, "File exists"),
        ("users add john --no-password", None, 1, "already a user"),
        ("users grant nobody /a", None, 1, "no user 'nobody'"),
        ("users add a --password-stdin", "\n", 2, "password is empty"),
        ("users add a --password-stdin", "x" * 9999, 2, "longer than 1024"),
        ("users add a --no-password --group a/b", None, 2, "starts with a slash"),
        ("users list --directory locl", None, 2, "did you mean 'local'"),
        ("login john -d mian", None, 2, "did you mean 'main'"),
        ("login john -c missing.yaml", None, 2, "missing.yaml: cannot read"),
        ("login john secret", None, 2, "extra argument"),
    ],
)
def test_mistakes_have_a_message_and_an_exit_code(run, john, line, typed, code, message):
    assert message in run(f"--json {line}", typed, code)["message"]


def test_an_outage_is_exit_code_3(run, tmp_path, monkeypatch):
    run("init site")
    path = tmp_path / "site/security.yaml"
    path.write_text(path.read_text().replace("sqlite:///", f"mysql://127.0.0.1:{free_port()}/"))
    monkeypatch.setenv("LOGINMOD_CONFIG", str(path))
    assert "unavailable" in run("login john --password-stdin", "x", 3)
    assert "unavailable" in run("users list", code=3)


def test_hash_keeps_the_spaces_in_a_password(run):
    assert verify(" é ", run("hash --password-stdin", " é \n").strip())


def test_version(run):
    assert run("--version") == f"loginmod {loginmod.__version__}\n"
