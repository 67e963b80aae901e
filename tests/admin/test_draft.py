import json
import random
import socket
import subprocess
import sys

import attrs
import pytest
from click.testing import CliRunner

import loginmod
from loginmod.admin import Draft, DraftEntry
from loginmod.cli import main

HEAD = """# The company's logins
directories:
  local: {type: sql, url: "sqlite:///users.db"}
domains:
  main:
"""
TAIL = """    # This belongs to the sessions.
    sessions: {idle_timeout: 60}
"""
BLOCK = """    modules:   # in order
      # Tokens first.
      - remember-me  # a remark

      - module: password
        FLAG: required   # for now
      - {module: totp, options: {issuer: "${ISSUER:-us}"}}
      - module: anonymous
        enabled: false
        options:
          user_id: |
            guest
"""
LAYOUTS = [
    BLOCK,
    BLOCK.replace("\n  ", "\n"),
    "    modules: [remember-me, {module: password}, "
    '{module: totp, options: {issuer: "${ISSUER:-us}"}}]  # in order\n',
]


@pytest.fixture
def drafted(load):
    return lambda stack=BLOCK: Draft(load(HEAD + stack + TAIL), "main")


@pytest.mark.parametrize("layout", LAYOUTS, ids=["indented", "flush", "flow"])
def test_the_diff_applies_and_gives_what_the_draft_showed(load, tmp_path, layout):
    file, chance = tmp_path / "security.yaml", random.Random(7)
    security = load(text := HEAD + layout + TAIL)
    for _ in range(12):
        draft = Draft(security, "main")
        draft.entries.append(DraftEntry("add-groups", options="groups:\n  - staff"))
        chance.shuffle(draft.entries)
        for number, entry in enumerate(draft.entries):
            flag = chance.choice([entry.flag, "sufficient", "optional"])
            enabled = entry.module == "password" or chance.random() < 0.7
            draft.entries[number] = attrs.evolve(entry, flag=flag, enabled=enabled)
        outcome = draft.outcome()
        assert (outcome.remark, file.read_text()) == ("", text)
        patch = ["patch", "--quiet", "-o", "new.yaml", "security.yaml"]
        subprocess.run(patch, input=outcome.diff, text=True, cwd=tmp_path, check=True)
        new = (tmp_path / "new.yaml").read_text()
        assert loginmod.check(tmp_path / "new.yaml").ways["main"] == outcome.flow.ways
        assert (new.count("#"), new.count("${ISSUER:-us}")) == (text.count("#"), 1)


def test_ways_that_appear_and_vanish_and_where_the_finding_is(drafted):
    draft = drafted()
    assert (draft.outcome().added, draft.outcome().diff) == ([], "")
    draft.entries[1] = attrs.evolve(draft.entries[1], flag="sufficient")
    outcome = draft.outcome()
    assert (outcome.added, outcome.removed) == (
        [("password", "password (local)")],
        [("password", "password (local) + totp")],
    )
    assert [each.id for each in outcome.flow.boxes[1].findings] == ["skips-second-factor"]
    assert "+        FLAG: sufficient   # for now\n" in outcome.diff


def test_no_secret_is_in_a_diff(drafted, monkeypatch):
    monkeypatch.setenv("CLIENT", "hunter2")
    draft = drafted("""    modules:
      - {module: trusted-client, options: {secret: hunter2}}
      - {module: trusted-client, options: {secret: "${CLIENT}"}}
      - {module: api-token, options: {url: "postgresql://u:hunter2@h/d"}}
      - {module: totp, enabled: false, options: {url: "mssql:///?odbc_connect=PWD%3Dhunter2"}}
      - {module: "tests.support:Veto", options: {anything: hunter2}}
      - {module: radius, enabled: false, options: {secret: "${NONE:-hunter2}"}}
""")
    draft.entries.reverse()
    outcome = draft.outcome()
    assert ("hunter2" in repr(outcome) + draft.save(), "${CLIENT}" in outcome.diff) == (False, True)
    assert "HIDDEN-SECRET" in outcome.remark


@pytest.mark.parametrize(
    ("module", "options", "message"),
    [
        ("sso-delegate", "delegate: this:Thing", "only a built-in"),
        ("sso-delegate", "DELEGATE: ${NAME}", "only a built-in"),
        ("role-mapping", "file: security.yaml", "reads no file"),
        ("password", "directory: ${NAME}", r"unknown directory '\$\{NAME\}'"),
        ("password", "[", "YAML syntax"),
    ],
)
def test_a_draft_loads_nothing_that_it_names(drafted, monkeypatch, module, options, message):
    monkeypatch.setenv("NAME", "local")
    (draft := drafted()).entries.append(DraftEntry(module, options=options))
    with pytest.raises(loginmod.ConfigError, match=message):
        draft.outcome()
    assert "this" not in sys.modules


def test_a_class_that_the_file_has_switched_off_is_not_imported(drafted):
    draft = drafted("    modules: [password, {module: 'this:Thing', enabled: false}]\n")
    draft.entries[1] = attrs.evolve(draft.entries[1], enabled=True)
    with pytest.raises(loginmod.ConfigError, match="only a built-in"):
        draft.outcome()
    assert "this" not in sys.modules


def test_a_draft_contacts_no_host_and_makes_no_file(drafted, monkeypatch, tmp_path):
    draft, calls = drafted(), []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *given, **more: calls.append(given))
    draft.entries += [
        DraftEntry("radius", options="{servers: [localhost], secret: '${A_LONG_SHARED_SECRET}'}"),
        DraftEntry("api-token", options="url: 'unheard+of://localhost/db'"),
    ]
    before = sorted(tmp_path.iterdir())
    assert "api-token" in draft.outcome().flow.ways
    assert (calls, sorted(tmp_path.iterdir())) == ([], before)


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[]",
        "{}",
        "[1]",
        "[" * 5000,
        '[{"module": "a:B"}]',
        '[{"module": "totp", "position": "0"}]',
    ],
    ids=range(7),
)
def test_a_damaged_draft_is_refused(drafted, text):
    with pytest.raises(ValueError, match=r"."):
        drafted().restore(text)


def test_an_alias_gets_the_analysis_but_no_diff(load):
    draft = Draft(
        load(HEAD + "    modules: &same [password, totp]\n  other:\n    modules: *same\n"), "other"
    )
    draft.entries[1] = attrs.evolve(draft.entries[1], enabled=False)
    outcome = draft.outcome()
    assert (len(outcome.added), outcome.diff, "by hand" in outcome.remark) == (1, "", True)


def test_check_against_an_older_file(tmp_path):
    for name, stack in {"old": "password, totp", "new": "password, remember-me"}.items():
        (tmp_path / name).write_text(f"{HEAD}    modules: [{stack}]\n")

    def run(old, *more):
        arguments = ["check", "-c", str(tmp_path / "new"), "--against", str(tmp_path / old)]
        return CliRunner().invoke(main, [*arguments, *more])

    assert (
        "removed way into main: password credentials: password (local) + totp" in run("old").stdout
    )
    assert [each["way"] for each in json.loads(run("old", "--json").stdout)["added"]] == [
        "password (local)",
        "remember-me",
    ]
    assert ("are the same" in run("new").stdout, run("absent").exit_code) == (True, 2)


def test_a_secret_under_a_merge_key_is_not_in_a_diff(drafted):
    draft = drafted("""    modules:
      - <<: &client {module: trusted-client, options: {secret: hunter2}}
      - module: radius
        <<: {enabled: false, options: {secret: hunter2}}
      - password
""")
    draft.entries = [attrs.evolve(entry, flag="optional") for entry in draft.entries[1:]]
    draft.entries.insert(0, DraftEntry("trusted-client", position=0))
    diff = draft.outcome().diff
    assert ("hunter2" in diff, "flag: optional" in diff, "radius" in diff) == (False, True, True)


def test_a_file_that_cannot_be_edited_gets_a_remark(load):
    draft = Draft(load(HEAD + BLOCK + "---\n"), "main")
    draft.entries.reverse()
    assert "by hand" in draft.outcome().remark


def test_switching_on_writes_the_flag_that_was_analysed(drafted):
    draft = drafted(
        "    modules: [{module: password, enabled: false, flag: '${FLAG:-sufficient}'}, totp]\n"
    )
    draft.entries[0] = attrs.evolve(draft.entries[0], enabled=True)
    outcome = draft.outcome()
    assert f"flag: {outcome.flow.boxes[0].flag}" in outcome.diff


@pytest.mark.parametrize(
    "entry",
    [
        "{module: trusted-client, enabled: false, options: {secert: hunter2}}",
        "{module: trusted-client, enabled: false, options: {secret:hunter2}}",
        "{module: totp, enabled: false, options: {key: hunter2}}",
        "{module: sso-delegate, options: {enabled: false, delegate: radius, shared: hunter2}}",
    ],
)
def test_nor_is_one_in_an_entry_that_would_not_load(drafted, entry):
    draft = drafted(f"    modules:\n      - password\n      - {entry}\n")
    draft.entries.reverse()
    diff = draft.outcome().diff
    assert ("hunter2" in diff, "HIDDEN-SECRET" in diff) == (False, True)


GROUPS = """    modules:
      - one_of:
          - password
          - {module: trusted-client, options: {secret: hunter2-hunter2}}
      - {stack: [totp, {module: anonymous, enabled: false, options: {typo: hunter3}}]}
"""


def test_a_group_is_drafted_whole_and_its_secrets_stay_hidden(drafted):
    draft = drafted(GROUPS)
    assert [entry.module for entry in draft.entries] == ["one_of", "stack"]
    draft.entries = [attrs.evolve(entry, flag="optional") for entry in draft.entries]
    outcome = draft.outcome()
    assert "+      - flag: optional\n+        one_of:\n" in outcome.diff
    assert "+      - {flag: optional, stack: [" in outcome.diff
    assert "hunter" not in outcome.diff
    assert ("password", "password (local)") in outcome.added
    first, second = outcome.flow.boxes
    assert [box.name for box in first.members] == ["password (local)", "trusted-client (local)"]
    assert [box.enabled for box in second.members] == [True, False]
    assert [finding.id for finding in second.findings] == ["optional-second-factor"]


def changed(draft, number, **fields):
    draft.entries[number] = attrs.evolve(draft.entries[number], **fields)
    return draft.outcome()


def test_a_stricter_stack_is_no_new_way_in_but_refuses_the_unenrolled(drafted):
    (draft := drafted("    modules: [password]\n")).entries.append(DraftEntry("totp"))
    outcome = draft.outcome()
    assert outcome.stricter == outcome.added == [("password", "password (local) + totp")]
    assert ["has not enrolled" in each for each in outcome.warnings] == [True]
    outcome = changed(draft, 1, when={"user": ["role:admins"]})
    assert (len(outcome.stricter), outcome.stricter) == (2, outcome.added)
    assert "needs totp when role:admins" in outcome.warnings[0]
    for options in ("enroll: true", "allow_unenrolled: true"):
        assert changed(draft, 1, options=options).warnings == []


@pytest.mark.parametrize(
    ("when", "easier", "warns"),
    [
        ({}, [], True),
        ({"user": ["role:b"]}, ["password (local); totp is skipped unless role:b"], True),
        ({"user": ["role:a"]}, [], False),
    ],
)
def test_a_changed_condition_may_let_somebody_past(drafted, when, easier, warns):
    draft = drafted("    modules: [password, {module: totp, when: {user: 'role:a'}}]\n")
    outcome = changed(draft, 1, when=when)
    assert [each[1] for each in outcome.added if each not in outcome.stricter] == easier
    assert bool(outcome.warnings) == warns


@pytest.mark.parametrize("module", ["password", "identity-registering"])
def test_a_condition_taken_off_the_verifier_is_a_new_way_in(drafted, module):
    draft = drafted(f"    modules: [{{module: {module}, when: {{outside: 192.0.2.0/24}}}}]\n")
    outcome = changed(draft, 0, when={})
    assert (outcome.added, outcome.stricter) == ([("password", f"{module} (local)")], [])


def test_a_factor_that_was_needed_already_gets_no_warning(drafted):
    draft = drafted("    modules: [password, totp]\n")
    assert changed(draft, 1, when={"outside": ["192.0.2.0/24"]}).warnings == []
    draft = drafted("    modules: [{module: password, flag: sufficient}, totp]\n")
    assert len(changed(draft, 0, flag="required").warnings) == 1


def test_a_condition_keeps_its_variables_and_a_bad_one_names_its_entry(drafted, monkeypatch):
    monkeypatch.setenv("OFFICE", "192.0.2.0/24")
    draft = drafted("    modules: [password, {module: totp, when: {outside: '${OFFICE}'}}]\n")
    outcome = changed(draft, 1, when=draft.entries[1].when | {"user": ["/staff"]})
    assert 'when: {outside: ["${OFFICE}"], user: ["/staff"]}' in outcome.diff
    assert outcome.flow.boxes[1].when == "*:/staff and outside 192.0.2.0/24"
    assert changed(draft, 1, when=None).diff == ""
    with pytest.raises(loginmod.ConfigError, match=r"^the condition of totp.*role:NAME"):
        changed(draft, 1, when={"user": ["admins"]})
    for bad in ("a", {"user": "role:a"}, {"role": ["a"]}, {"user": []}, {"user": [1]}):
        with pytest.raises(ValueError, match="a condition has"):
            DraftEntry("totp", when=bad)


def test_a_group_that_is_off_still_shows_its_members(drafted):
    outcome = changed(drafted(GROUPS), 1, enabled=False)
    assert [box.name for box in outcome.flow.boxes[1].members] == ["totp", "anonymous"]


@pytest.mark.parametrize(
    ("when", "is_easier", "warns"),
    [
        ({"user": ["role:a", "role:b", "role:c"], "outside": ["10.0.0.0/16"]}, False, True),
        ({"user": ["role:a", "role:b"]}, False, True),
        ({"user": ["role:a", "role:b"], "outside": ["10.0.0.0/24"]}, False, True),
        ({"user": ["role:a"], "outside": ["10.0.0.0/16"]}, True, False),
        ({"user": ["role:a", "role:b"], "outside": ["10.0.0.0/8", "::1"]}, True, False),
    ],
)
def test_conditions_are_compared_by_whom_they_cover(drafted, when, is_easier, warns):
    old = "{user: ['role:a', 'role:b'], outside: 10.0.0.0/16}"
    outcome = changed(
        drafted(f"    modules: [password, {{module: totp, when: {old}}}]\n"), 1, when=when
    )
    assert (outcome.stricter != outcome.added, bool(outcome.warnings)) == (is_easier, warns)


@pytest.mark.parametrize("when", [None, {"user": ["role:a"]}])
def test_one_more_factor_refuses_those_who_have_only_the_first(drafted, when):
    draft = drafted("    modules: [password, totp]\n")
    draft.entries.append(DraftEntry("passkey", options="origins: https://example.org", when=when))
    assert ["needs passkey" in each for each in draft.outcome().warnings] == [True]


def test_switching_off_the_roles_behind_a_condition_is_warned_of(drafted):
    groups = "{module: add-groups, options: {groups: [a]}}"
    draft = drafted(
        f"    modules: [password, {groups}, {{module: totp, when: {{user: 'role:a'}}}}]\n"
    )
    assert draft.outcome().warnings == []
    assert "give roles before totp" in changed(draft, 1, enabled=False).warnings[0]
