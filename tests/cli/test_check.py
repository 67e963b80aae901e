import pytest

CONFIG = """\
directories:
  local: {type: sql, url: "%s"}
domains:
  sound: {modules: [password]}
  weak:
    modules:
      - {module: password, flag: sufficient}
      - identity-registering
"""


@pytest.fixture(autouse=True)
def _config(tmp_path):
    (tmp_path / "security.yaml").write_text(CONFIG % "sqlite:///absent/users.db")


def test_exit_codes(run):
    assert "password credentials: password (local)" in run("check -d sound")
    assert "security.yaml:7: warning:" in run("check", code=1)
    assert "failed at" in run("check -d sound --connect", code=3)
    run("check -d other", code=2)


def test_json(run):
    (finding,) = run("check --json", code=1)["findings"]
    assert (
        finding.items()
        >= {"id": "skips-registration", "severity": "warning", "domain": "weak"}.items()
    )
    assert "identity-registering" in finding["message"]


def test_the_starter_is_sound(run):
    run("init new")
    assert run("check -c new/security.yaml --json")["findings"] == []


def test_deploy_fails_a_file_that_is_sound_for_development(run):
    run("check -d sound")
    shown = run("check -d sound --deploy", code=1)
    assert "security.yaml:1: warning: the safer defaults are off [no-edition]" in shown
    assert "[memory-store]" in shown
