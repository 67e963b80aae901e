"""A draft's diff, applied by the real `patch` and `git apply`."""

import os
import random
import subprocess

import attrs
import pytest
import yaml

import loginmod
from loginmod.admin import Draft, DraftEntry

HEAD = 'directories:\n  local: {type: sql, url: "sqlite:///users.db"}\ndomains:\n'
STACK = "    modules:\n      - password\n      - totp\n"
TWINS = HEAD + "".join(f"  {name}:\n{STACK}" for name in ("a", "b", "c"))
TOOLS = {"patch": ["patch", "--batch", "--forward", "-i"], "git": ["git", "apply"]}
WHENS = [None, {}, {"user": ["role:a", "/b, c"]}, {"outside": ["192.0.2.0/24"], "user": ["/é"]}]
ENTRIES = [
    "- password",
    "- module: totp\n  when:\n    user:\n      - role:x  # why\n  flag: required",
    "- when: {outside: [10.0.0.0/8]}\n  module: totp",
    "- {module: totp, when: {user: Everyone}}",
    "- {when: {user: Everyone}, module: totp}",
    "- module: totp\n  when:\n    outside: 10.0.0.0/8",
    "# A group.\n- stack:\n    - totp\n    - module: add-groups\n      options: {groups: [a]}",
    "- one_of: [password]\n",
]


@pytest.fixture(params=TOOLS)
def apply(request, tmp_path):
    """Apply a diff to these bytes. Return the result, or None if the tool refuses."""

    def apply(diff, data, name="security.yaml"):
        (folder := tmp_path / "copy").mkdir(exist_ok=True)
        (folder / name).write_bytes(data)
        (folder / "change.diff").write_bytes(diff.encode())
        alone = os.environ | {"GIT_CEILING_DIRECTORIES": str(tmp_path)}
        command = [*TOOLS[request.param], "change.diff"]
        ran = subprocess.run(command, cwd=folder, env=alone, capture_output=True, check=False)
        return None if ran.returncode else (folder / name).read_bytes()

    return apply


def remembering(tmp_path, data, domain, name="security.yaml"):
    (tmp_path / name).write_bytes(data)
    with loginmod.load(tmp_path / name) as security:
        (draft := Draft(security, domain)).entries.append(DraftEntry("remember-me"))
        return draft.outcome()


def remembers(data):
    domains = yaml.safe_load(data)["domains"]
    return [name for name, own in domains.items() if {"module": "remember-me"} in own["modules"]]


@pytest.mark.parametrize("domain", "abc")
def test_it_lands_in_its_own_domain_and_only_once(tmp_path, apply, domain):
    diff = remembering(tmp_path, TWINS.encode(), domain).diff
    assert remembers(once := apply(diff, TWINS.encode())) == [domain]
    assert apply(diff, once) is None
    # Four more lines put the stack above where this one was.
    assert remembers(apply(diff, b"#\n" * 4 + TWINS.encode())) == [domain]


@pytest.mark.parametrize("domain", "ac")
@pytest.mark.parametrize(
    "saved",
    [
        TWINS.replace("\n", "\r\n"),
        "\ufeff" + TWINS,
        "\ufeff" + TWINS.replace("\n", "\r\n").rstrip(),
        TWINS.rstrip(),
        TWINS + "\n\n# é\n",
    ],
    ids=["crlf", "bom", "notepad", "no last line end", "blank lines"],
)
def test_a_file_as_people_save_it(tmp_path, apply, saved, domain):
    outcome = remembering(tmp_path, saved.encode(), domain, "my site.yaml")
    new = apply(outcome.diff, saved.encode(), "my site.yaml")
    assert (outcome.remark, remembers(new)) == ("", [domain])
    assert new.count(b"\r\n") in (0, new.count(b"\n"))


def test_utf_16_gets_a_diff_only_to_read(tmp_path):
    outcome = remembering(tmp_path, TWINS.encode("utf-16"), "a")
    assert ("not UTF-8" in outcome.remark, "+      - module: rem" in outcome.diff) == (True, True)


SECRETS = [
    '  b:\n    modules: [{module: trusted-client, options: {secret: "hunter2-hunter2"}}]\n',
    "  b:\n    modules: [password, {module: 'tests.support:Veto', options: {any: hunter2}}]\n",
    "  b:\n    modules: [password, {module: radius, enabled: false, options: {typo: hunter2}}]\n",
    'store:\n  url: "redis://:hunter2@localhost"\n',
    "x-old:\n  anything: hunter2\n",
    "web:\n  chain: [form, {plugin: oidc, enabled: false, options: {typo: hunter2}}]\n",
    "# Once:\n#   bind_password: hunter2\n",
    "# Once:\n# keys:\n#   - hunter2\n",
    "\nedition: 2  # secret: hunter2\n",
]


@pytest.mark.parametrize("below", SECRETS, ids=range(len(SECRETS)))
def test_the_context_stops_short_of_a_secret(tmp_path, apply, below):
    data = f"{HEAD}  a:\n{STACK}{below}".encode()
    outcome = remembering(tmp_path, data, "a")
    assert ("hunter2" in outcome.diff, outcome.remark) == (False, "")
    assert remembers(apply(outcome.diff, data)) == ["a"]


def test_a_secret_just_above_or_just_below(tmp_path, apply):
    client = "      - {module: trusted-client, options: {secret: hunter2-hunter2}}\n"
    data = f"{HEAD}  a:\n{STACK}{client}  b:\n{STACK}".encode()
    assert remembers(apply(remembering(tmp_path, data, "a").diff, data)) == ["a"]
    data = f"{HEAD}  a:\n{STACK}store: {{url: 'redis://:hunter2@localhost'}}\n".encode()
    outcome = remembering(tmp_path, data, "a")
    assert ("hunter2" in outcome.diff, "by hand" in outcome.remark) == (False, True)


@pytest.mark.parametrize("seed", range(15))
def test_any_draft_gives_what_it_showed_and_touches_no_other_domain(load, tmp_path, apply, seed):
    chance = random.Random(seed)
    lines = "\n".join(["- password", *chance.choices(ENTRIES, k=chance.randint(1, 4))]).split("\n")
    stack = "    modules:\n" + "".join(f"      {line}".rstrip() + "\n" for line in lines)
    text = HEAD + "".join(f"  {name}:\n{stack}" for name in "abc") + chance.choice(["", "# End\n"])
    draft = Draft(load(text), domain := chance.choice("abc"))
    draft.entries.insert(chance.randrange(1, 7), DraftEntry("remember-me"))
    if chance.random() < 0.5:
        draft.entries[1:] = chance.sample(draft.entries[1:], len(draft.entries) - 1)
    for number, entry in enumerate(draft.entries[1:], 1):
        flag, when = chance.choice([entry.flag, "optional"]), chance.choice(WHENS)
        draft.entries[number] = attrs.evolve(entry, flag=flag, when=when)
    outcome, before = draft.outcome(), loginmod.check(tmp_path / "security.yaml").ways
    assert outcome.remark == ""
    (tmp_path / "new.yaml").write_bytes(apply(outcome.diff, text.encode()))
    assert loginmod.check(tmp_path / "new.yaml").ways == before | {domain: outcome.flow.ways}


def test_swapping_two_servers_does_not_swap_their_secrets(load):
    entry = "      - module: radius\n        options:\n          servers: [{0}]\n"
    entry += "          timeout: 1\n          secret: hunter2-hunter2-hunter2-{0}\n"
    draft = Draft(load(f"{HEAD}  a:\n    modules:\n{entry.format('a')}{entry.format('b')}"), "a")
    draft.entries.reverse()
    outcome = draft.outcome()
    assert ("by hand" in outcome.remark, "hunter2" in outcome.diff) == (True, False)
    assert "-          secret: HIDDEN-SECRET-" in outcome.diff


@pytest.mark.parametrize("domain", "abc")
def test_twins_with_secrets_get_a_safe_diff_or_none(tmp_path, apply, domain):
    client = "      - {module: trusted-client, options: {secret: hunter2-hunter2}}\n"
    data = TWINS.replace("      - password\n", client).encode()
    outcome = remembering(tmp_path, data, domain)
    assert bool(outcome.remark) == (domain == "c")
    for shift in () if outcome.remark else (0, 4, 8):
        assert remembers(apply(outcome.diff, b"#\n" * shift + data)) == [domain]


def test_a_hunk_at_the_end_does_not_follow_it_into_a_new_domain(tmp_path, apply):
    stack = STACK + "      - anonymous\n" * 3
    text = f"{HEAD}  a:\n{stack}"
    new = apply(remembering(tmp_path, text.encode(), "a").diff, f"{text}  b:\n{stack}".encode())
    assert new is None or remembers(new) == ["a"]


def test_a_sentence_about_passwords_is_no_secret(tmp_path):
    data = f"{HEAD}  a:\n{STACK}# First comes the password: all have one.\n".encode()
    assert remembering(tmp_path, data, "a").remark == ""
