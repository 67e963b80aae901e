import pytest

import loginmod
from loginmod.admin.help_desk import HelpDesk
from loginmod.directories.ldap.replies import Entry
from tests.directories.ldap.test_passwords import change_at_login
from tests.passwords import CHANGING, NEW, raised
from tests.servers.ldap import ActiveDirectory
from tests.support import groups, login, outcome, refusal, typed

USERS = f"CN=Users,{ActiveDirectory.ROOT}"
JANE = f"CN=Doe\\, Jane (EXT),{USERS}"
PASSWORD = "Pässword-1"
REPLACE = "MODIFY_REPLACE"


@pytest.fixture(scope="session")
def samba(domain_controller):
    with domain_controller.admin() as admin:
        fill(admin)
    return domain_controller


def fill(admin):
    def user(name, dn=None, **more):
        secret = f'"{PASSWORD}"'.encode("utf-16-le")
        fields = {"sAMAccountName": name, "unicodePwd": secret, "userAccountControl": 512} | more
        admin.add(dn or f"CN={name},{USERS}", "user", fields)

    def group(name, *members, **more):
        dns = [m if "=" in m else f"CN={m},{USERS}" for m in members]
        admin.add(f"CN={name},{USERS}", "group", {"member": dns} | more)

    def change(dn, **values):
        admin.modify(dn, {name: [(REPLACE, [value])] for name, value in values.items()})

    change(ActiveDirectory.ROOT, lockoutThreshold=3, minPwdAge=0)
    user("JDoe", JANE, userPrincipalName="jane.doe@example.com", mail="jane@example.net")
    change(JANE, employeeID="E17")
    user("adm-jdoe", mail="jane.doe@example.com")
    user("disabled", userAccountControl=514)
    user("expired", accountExpires=130_000_000_000_000_000)
    for name in ("reader", "fresh", "new", "locked", "typo", "many", "protected", "fixed"):
        user(name)
    for name in ("fresh", "new"):
        change(f"CN={name},{USERS}", pwdLastSet=0)
    for name in ("catalog", "direct", "nopreset", "plainport"):
        user(name)
    members = {"member": [("MODIFY_ADD", [f"CN=protected,{USERS}"])]}
    admin.modify(f"CN=Protected Users,{USERS}", members)
    group("Inner", JANE)
    group("Outer", "Inner")
    admin.modify(f"CN=Inner,{USERS}", {"member": [("MODIFY_ADD", [f"CN=Outer,{USERS}"])]})
    group("Worldwide", "typo", groupType=-2147483640)
    group("Everybody", "Domain Users")
    group("Mailing", JANE, groupType=2)
    group("platform/administrators", "adm-jdoe", sAMAccountName="slashed")
    for n in range(110):
        group(f"many{n}", "many")


def directories(samba, **options):
    """A `directories` section. None leaves a key out."""
    directory = {
        "type": "ldap",
        "preset": "active-directory",
        "urls": "ldaps://127.0.0.1",
        "domain": "corp.example.org",
        "ca_file": str(samba.ca_file),
        "bind_dn": "reader@corp.example.org",
        "bind_password": PASSWORD,
    }
    directory |= options
    return {"corp": {key: value for key, value in directory.items() if value is not None}}


@pytest.fixture
def corp(stack, samba):
    return lambda **options: stack("password", directories=directories(samba, **options))


def test_every_spelling_is_one_identity_with_nested_and_primary_groups(corp):
    security = corp()
    names = ["jdoe", " JDOE ", "CORP\\jdoe", "corp.example.org\\JDoe", "jdoe@CORP.example.org"]
    names += ["Jane.Doe@example.com", "jane@example.net"]
    (identity,) = {login(security, name, PASSWORD) for name in names}
    assert identity.user_id == "JDoe"
    assert identity.roles == {"Inner", "Outer", "Domain Users", "Everybody", "Users"}
    assert identity.attribute("mail") == "jane@example.net"
    assert security.directory("corp").lookup("corp\\jdoe").memberships == identity.memberships


@pytest.mark.parametrize(
    "name", ["OTHER\\jdoe", "jdoe@other.org", "CORP\\", "@corp.example.org", "j*", "DC1$"]
)
def test_an_unknown_domain_is_never_dropped(corp, name):
    assert type(refusal(corp(), name, PASSWORD)) is loginmod.BadCredentialsError


def test_starttls_works_and_a_bind_in_clear_says_why_it_failed(corp):
    assert login(corp(urls="ldap://127.0.0.1"), "jdoe", PASSWORD)
    error = refusal(corp(urls="ldap://127.0.0.1", tls="none"), "jdoe", PASSWORD)
    assert isinstance(error, loginmod.DirectoryUnavailableError)
    assert "strongerAuthRequired" in error.reason


@pytest.mark.parametrize(
    ("options", "roles"),
    [
        ({"nested_groups": False}, {"Inner", "Mailing", "Domain Users"}),
        ({"primary_group": False}, {"Inner", "Outer", "Mailing"}),
        ({"group_base": f"CN=Builtin,{ActiveDirectory.ROOT}"}, {"Users"}),
        (
            {"member_of_attribute": "memberOf"},
            {"Inner", "Outer", "Mailing", "Domain Users", "Everybody", "Users"},
        ),
    ],
)
def test_other_ways_to_find_groups(corp, options, roles):
    assert login(corp(**options), "jdoe", PASSWORD).roles == roles


def test_many_groups_and_a_slash(corp):
    security = corp()
    assert len(login(security, "many", PASSWORD).roles) == 113
    assert "member:/platform%2Fadministrators" in groups(login(security, "adm-jdoe", PASSWORD))


def test_an_attribute_that_comes_in_ranges_is_read_whole(corp):
    searcher = corp().directory("corp")._searcher
    entry = searcher.read(Entry(f"CN=many,{USERS}"), "memberOf;range=0-9")
    assert len(set(entry.texts("memberOf"))) == 110


def test_a_filter_can_require_a_group(corp):
    security = corp(user_filter=f"(memberOf:1.2.840.113556.1.4.1941:=CN=Outer,{USERS})")
    assert login(security, "CORP\\jdoe", PASSWORD)
    assert "no user" in refusal(security, "many", PASSWORD).reason


def test_a_direct_bind_needs_no_service_account(corp):
    security = corp(bind_dn=None, bind_password=None, user_dn="CORP\\{username}")
    assert "Outer" in login(security, "jdoe", PASSWORD).roles


@pytest.mark.parametrize(
    ("user", "error", "looked_up"),
    [
        ("disabled", loginmod.AccountDisabledError, False),
        ("expired", loginmod.AccountExpiredError, False),
        ("fresh", loginmod.PasswordExpiredError, True),
        ("locked", loginmod.AccountLockedError, False),
    ],
)
def test_account_states_are_typed_with_and_without_a_password(corp, user, error, looked_up):
    security = corp()
    for _ in range(3 if user == "locked" else 0):
        refusal(security, user, "wrong")
    refused = refusal(security, user, PASSWORD)
    assert type(refused) is error
    assert refused.public_message == loginmod.BadCredentialsError.public_message
    if looked_up:
        assert security.directory("corp").lookup(user)
    else:
        with pytest.raises(error):
            security.directory("corp").lookup(user)


def test_one_typo_counts_once_at_the_controller(corp, samba):
    security = corp(urls=["ldaps://127.0.0.1", "ldap://127.0.0.1"])
    assert type(refusal(security, "typo", "wrong")) is loginmod.BadCredentialsError
    with samba.admin() as admin:
        admin.search(f"CN=typo,{USERS}", "(objectClass=*)", "BASE", attributes=["badPwdCount"])
        assert admin.response[0]["raw_attributes"]["badPwdCount"] == [b"1"]


def test_the_stable_id_is_the_guid_as_windows_shows_it(corp, samba):
    stable_id = login(corp(), "jdoe", PASSWORD).stable_id
    with samba.admin() as admin:
        admin.check_names = False
        admin.search(f"<GUID={stable_id}>", "(objectClass=*)", "BASE")
        assert (admin.response[0]["dn"], len(stable_id)) == (JANE, 36)


def test_an_asserted_name_may_be_any_of_the_accounts_names_but_no_look_alike(corp):
    require = corp().directory("corp").require_exactly
    for name in ("jdoe", "corp\\JDOE", "jdoe@corp.example.org", "Jane.Doe@example.com"):
        assert require(name).user_id == "JDoe"
    for name in ("ＣORP\\jdoe", "jdoe\u00a0", "CORP\\ jdoe"):
        with pytest.raises(loginmod.BadCredentialsError, match="wrong user name"):
            require(name)


def test_the_global_catalog_gives_qualified_names_and_universal_groups(corp):
    security = corp(urls="ldaps://127.0.0.1:3269", forest={"CORP": "corp.example.org"})
    (identity,) = {login(security, name, PASSWORD) for name in ("typo", "corp\\TYPO")}
    assert identity.user_id == "CORP\\typo"
    assert identity.roles == {"CORP\\Worldwide", "CORP\\Domain Users"}
    assert security.directory("corp").lookup_again("CORP\\typo").stable_id == identity.stable_id
    assert type(refusal(security, "disabled", PASSWORD)) is loginmod.AccountDisabledError


def test_a_user_is_found_again_by_employee_id(corp):
    security = corp(user_id_attribute="employeeID")
    assert login(security, "jdoe", PASSWORD).user_id == "E17"
    assert security.directory("corp").lookup_again("E17").attribute("mail") == "jane@example.net"


def test_a_password_is_changed_at_login_and_later(manage, samba):
    manager, new = manage(CHANGING, directories=directories(samba)), f"{NEW} É-7"
    session = change_at_login(manager, "CORP\\new", PASSWORD, new, says="complexity")
    assert "Domain Users" in session.identity.roles
    passwords = manager.security.passwords()
    passwords.change(session, new, new + "8")
    error = raised(loginmod.PasswordRefusedError, passwords.change, session, new + "8", new)
    assert "already used" in error.public_message


NO_PRESET = {
    "preset": None,
    "domain": None,
    "user_base": USERS,
    "user_id_attribute": "sAMAccountName",
}
DIRECT = {"bind_dn": None, "bind_password": None, "user_dn": "CORP\\{username}"}


@pytest.mark.parametrize("template", ["CORP\\{username}", "{username}@corp.example.org"])
def test_a_logon_name_template_takes_every_spelling(corp, template):
    names = ["jdoe", "corp\\JDOE", "corp.example.org\\jdoe", "jdoe@corp.example.org"]
    names.append("Jane.Doe@example.com")
    security = corp(**DIRECT | {"user_dn": template})
    assert {login(security, name, PASSWORD).user_id for name in names} == {"JDoe"}
    assert "is unknown" in refusal(security, "OTHER\\jdoe", PASSWORD).reason
    # Only a service account can find a user by mail address.
    security = corp(user_dn=template)
    assert {login(security, n, PASSWORD).user_id for n in [*names, "jane@example.net"]} == {"JDoe"}


@pytest.mark.parametrize(
    ("user", "options"),
    [
        ("catalog", {"urls": "ldaps://127.0.0.1:3269", "forest": {"CORP": "corp.example.org"}}),
        ("direct", DIRECT),
        ("plainport", {"urls": "ldaps://127.0.0.1:3269"} | NO_PRESET),
        ("nopreset", DIRECT | NO_PRESET),
    ],
)
def test_a_password_is_changed_however_the_user_was_found(manage, samba, user, options):
    manager = manage("password", directories=directories(samba, **options))
    session, passwords = manager.login(typed(user, PASSWORD)), manager.security.passwords()
    assert outcome(passwords.change, session, "wrong", f"{NEW} É-7") == "BadCredentialsError"
    assert outcome(passwords.change, session, PASSWORD, NEW) == "PasswordRefusedError"
    passwords.change(session, PASSWORD, f"{NEW} É-7")
    assert manager.login(typed(user, f"{NEW} É-7"))


def test_an_expired_password_cannot_be_changed_without_a_service_account(corp):
    assert refusal(corp(), "fresh", PASSWORD).can_change
    assert not refusal(corp(**DIRECT), "fresh", PASSWORD).can_change


def test_a_protected_user_is_denied_and_locked_out_like_an_unknown_one(manage, samba):
    manager = manage("password", directories=directories(samba))
    error = raised(loginmod.AccessDeniedError, manager.login, typed("protected", PASSWORD))
    assert "Protected Users" in error.reason
    assert error.public_message == loginmod.BadCredentialsError.public_message
    tries = [outcome(manager.login, typed("protected", "wrong")) for _ in range(5)]
    assert tries == ["AccessDeniedError"] * 4 + ["AccountLockedError"]


def test_user_cannot_change_password_is_no_verdict_on_the_new_one(manage, samba):
    # The check box denies the right Change Password to Everyone and to Self.
    denial = "(OD;;CR;ab721a53-1e2f-11d0-9819-00aa0040529b;;{})"
    samba.run(
        *("samba-tool", "dsacl", "set", "-H", samba.folder / "private/sam.ldb", "-s", samba.conf),
        *(f"--objectdn=CN=fixed,{USERS}", f"--sddl={denial.format('WD')}{denial.format('PS')}"),
    )
    manager = manage("password", directories=directories(samba))
    change, session = manager.security.passwords().change, manager.login(typed("fixed", PASSWORD))
    error = raised(loginmod.AccessDeniedError, change, session, PASSWORD, f"{NEW} É-7")
    assert "may not change" in error.reason


def test_an_administrator_finds_people_and_not_machines_or_groups(corp):
    admin = HelpDesk(corp())

    def states(text):
        return {each.identity.user_id: each.state for each in admin.search(text)[0].accounts}

    assert states("ane.do") == {"JDoe": "enabled", "adm-jdoe": "enabled"}
    assert states("ext jane") == states("CORP\\jdoe") == {"JDoe": "enabled"}
    assert states("DC1") == states("Worldw") == {}
    found = states("isable") | states("xpire") | states("resh")
    assert found == {"disabled": "disabled", "expired": "expired", "fresh": "password expired"}
    assert "member:/Outer" in map(str, admin.person("jane@example.net").identity.memberships)
