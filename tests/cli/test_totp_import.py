"""`loginmod totp import`."""

import base64
import random

import pytest
import sqlalchemy as sa

import loginmod
from tests.passwords import LOCAL
from tests.provisioning import EITHER, MOVE, PROVISION, Legacy, password
from tests.support import code, outcome, typed

JOHN, MARY = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ", "JBSWY3DPEHPK3PXP"
CLEAN = f"user,secret\njohn,{JOHN}\nmary,{MARY}\n"
HEX = base64.b32decode(JOHN).hex()


@pytest.fixture
def manager(manage):
    manager = manage("password", "totp", directories=LOCAL)
    for name in ("john", "mary"):
        manager.security.users().add(name, "secret")
    return manager


@pytest.fixture
def imports(run, tmp_path):
    def imports(content, flags="", code=0):
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "apps.csv").write_bytes(data)
        return run(f"totp import apps.csv {flags}", code=code)

    return imports


def stored(manager):
    apps = manager.security._domain("main").entries[-1].options.enrolments
    return [app.secret for name in ("john", "mary") for app in apps.find(loginmod.Identity(name))]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "Apps\nExported today,\n\n" + CLEAN,
        f"user,secret,name\njohn,{JOHN},Müller\nmary,{MARY},".encode("cp1252"),
        "sep=;\n" + CLEAN.replace(",", ";") + ";\n;\n",
        f'\n Secret , Note,USER \n"{JOHN.lower()}","two\nlines, here", John \n\n{MARY}======,,mary',
        f"user|secret\njohn|'{JOHN}\nmary|JBSW Y3DP-EHPK\xa03PXP\nMARY|{MARY}",
        f"user,secret\njohn,otpauth://totp/A%20B:j#1?issuer=A&secret={JOHN}&digits=6\nmary,{MARY}",
    ],
)
def test_the_file_is_read_as_people_save_it(manager, imports, content):
    assert imports(content, "--json") == {"imported": 2, "unchanged": 0}
    assert stored(manager) == [JOHN, MARY]
    assert manager.login(typed(code=code(JOHN))).second_factor


def test_any_key_survives_hex_and_encryption(manage, imports):
    keys = [random.Random(size).randbytes(size) for size in range(10, 65)]
    manager = manage(
        "password", {"module": "totp", "options": {"keys": ["A" * 43 + "="]}}, directories=LOCAL
    )
    rows = "".join(f"u{len(key)},{key.hex()}\n" for key in keys)
    imports(f"user,secret\n{rows}", "--hex --no-lookup")
    for key in keys[::9]:
        manager.security.users().add(name := f"u{len(key)}", "secret")
        assert manager.login(typed(name, code=code(base64.b32encode(key)))).second_factor


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (f"mary,{HEX}", "for hex, give --hex"),
        ("mary,1.23E+39", "made a number"),
        ("mary,", "is empty"),
        ("mary,JBSWY3DP", "has 5 bytes"),
        (f"{MARY},mary", "not base32|bytes"),
        (f"{MARY},annemariejohnson", "no directory has the user"),
        (f",{MARY}", "user name is empty"),
        (f"nobody,{MARY}", "no directory has the user"),
        (f"JOHN,{MARY}", "another secret on line 2"),
        (f"mary,otpauth://hotp/m?secret={MARY}", "otpauth://totp/"),
        (f"mary,otpauth://totp/m?secret={MARY}&algorithm=SHA256", "`algorithm` is not sha1"),
        (f"mary,{MARY},8", "`digits` is not 6"),
        (f"mary,{MARY},6,more", "more cells"),
        (f'mary,{MARY},"6\nmary,{MARY}', "never closed"),
    ],
)
def test_one_bad_row_stops_them_all(manager, imports, row, cause):
    output = imports(f"user,secret,digits\njohn,{JOHN}\n{row}\n", code=2)
    assert any(each in output.partition("apps.csv:3: ")[2] for each in cause.split("|")), output
    assert not any(secret in output for secret in (JOHN, MARY, HEX))
    assert stored(manager) == []


@pytest.mark.parametrize(
    "content", ["", "user,secret\n", f"john,{JOHN}", "user,secret,secret\na,b,c"]
)
def test_a_file_without_the_table_is_refused(manager, imports, content):
    assert JOHN not in imports(content, code=2)


def test_it_can_be_run_again_and_replaces_only_when_told_to(manager, imports):
    imports(CLEAN)
    assert imports(CLEAN, "--json") == {"imported": 0, "unchanged": 2}
    changed = f"user,secret\nmary,{JOHN}"
    assert "--replace" in imports(changed, code=2)
    imports(changed, "--replace")
    assert stored(manager) == [JOHN, JOHN]


def test_a_failure_part_way_writes_nothing(manager, imports, tmp_path):
    assert stored(manager) == []
    engine = sa.create_engine(f"sqlite:///{tmp_path}/users.db", poolclass=sa.NullPool)
    with engine.begin() as connection:
        connection.exec_driver_sql(
            "CREATE TRIGGER full BEFORE INSERT ON loginmod_totp WHEN NEW.user_id = 'mary' "
            "BEGIN SELECT RAISE(ABORT, 'full'); END"
        )
    imports(CLEAN, code=3)
    assert stored(manager) == []


@pytest.mark.parametrize("provision", [PROVISION, MOVE])
def test_it_finds_users_before_and_after_their_first_login(
    manage, imports, provision, tmp_path, database_url
):
    directories = {
        "local": {"type": "sql", "url": database_url},
        "legacy": Legacy(tmp_path).section,
    }
    manage(EITHER, provision, directories=directories).login(typed())
    manager = manage(EITHER, provision, "totp", directories=directories)
    assert "present directory" in imports(CLEAN, "--no-lookup --directory local", code=2)
    imports(CLEAN)
    for name, secret in (("john", JOHN), ("mary", MARY)):
        assert manager.login(typed(name, code=code(secret))).second_factor
        assert outcome(manager.login, typed(name)) == "CodeRequiredError"


def test_namesakes_need_a_directory(manage, imports, tmp_path):
    directories = LOCAL | {"legacy": Legacy(tmp_path).section}
    manage(EITHER, "totp", directories=directories).security.users().add("john", "secret")
    assert "--directory" in imports(CLEAN, code=2)
    imports(CLEAN, "--directory legacy")
    imports(f"user,secret\njohn,{MARY}", "--directory local")
    for name, secret in (("legacy", JOHN), ("local", MARY)):
        manager = manage(password(name), "totp", directories=directories)
        assert manager.login(typed(code=code(secret))).second_factor


def test_the_list_of_users_shows_who_has_not_moved(manage, run, tmp_path):
    directories = LOCAL | {"legacy": Legacy(tmp_path).section}
    for name, provision in (("john", PROVISION), ("mary", MOVE)):
        manage(EITHER, provision, directories=directories).login(typed(name))
    assert [each.get("source") for each in run("users list --json")["users"]] == ["legacy", None]
    assert run("users list").count("(from legacy)") == 1
