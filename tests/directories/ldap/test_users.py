import pytest

import loginmod
from loginmod import BadCredentialsError, DirectoryUnavailableError
from tests.servers.ldap import PEOPLE, SUFFIX, OpenLDAP, group, person, unit
from tests.support import context, groups, login, refusal, typed

ANONYMOUS = {"bind_dn": None, "bind_password": None}
DIRECT = {"user_base": None, "user_dn": f"uid={{username}},{PEOPLE}"}
MODES = pytest.mark.parametrize("mode", [{}, ANONYMOUS, DIRECT, DIRECT | ANONYMOUS], ids=str)


@MODES
def test_a_login_gives_the_directorys_name_groups_and_attributes(company, mode):
    security = company(**mode)
    identity = login(security, " JOHN ")
    assert (identity.user_id, identity.directory) == ("john", "company")
    assert groups(identity) == ["member:/staff"]
    assert dict(identity.attributes) == {"mail": ("john@example.org",), "display_name": ("John",)}
    assert security.directory("company").lookup("John").memberships == identity.memberships
    assert security.directory("company").lookup("nobody") is None
    assert login(security, "loner").attributes == {}


@MODES
def test_wrong_input_is_bad_credentials_even_after_a_right_login(company, mode):
    security = company(**mode)
    login(security)
    names = ["nobody", "*", "j*", "john)(uid=*", "john\0", "", " ", f"john,{PEOPLE}", "john\\"]
    wrong = [("john", p) for p in ("wrong", "", " secret", "secret\0")] + [
        (n, "secret") for n in names
    ]
    for name, password in wrong:
        assert type(refusal(security, name, password)) is BadCredentialsError, name


@MODES
def test_odd_names_and_passwords_arrive_unchanged(company, mode, odd):
    security = company(**mode)
    for n, name in enumerate(odd[0]):
        identity = login(security, name)
        assert (identity.user_id, identity.roles) == (name, {f"odd{n}"})
    for n, password in enumerate(odd[1]):
        assert login(security, f"pw{n}", password).user_id == f"pw{n}"
    assert isinstance(refusal(security, "pw0", "m2"), BadCredentialsError)


def test_every_name_of_a_user_is_one_identity(company):
    security = company(user_filter="|(uid={username})(mail={username})")
    assert login(security, "John@Example.org").user_id == "john"
    # memberUid is matched with the user id, never with what was typed.
    assert [(i.user_id, i.roles) for i in (login(security, "alias"), login(security, "zed"))] == [
        ("zed", set())
    ] * 2


def test_a_user_id_is_found_where_the_filter_takes_only_mail(company):
    directory = company(user_filter="(mail={username})").directory("company")
    assert directory.lookup("john").user_id == "john"
    assert directory.lookup("loner") is None
    with pytest.raises(BadCredentialsError):
        directory.authenticate("john", "secret")


@pytest.mark.parametrize("mode", [{}, DIRECT])
def test_a_filter_without_the_name_restricts_who_may_log_in(company, mode):
    security = company(user_filter="(employeeType=crew)", **mode)
    assert login(security).user_id == "john"
    assert isinstance(refusal(security, "loner"), BadCredentialsError)
    assert security.directory("company").lookup("loner") is None


def test_several_bases_may_overlap_and_have_spaces(company):
    security = company(user_base=["ou=People, dc=example, dc=org", SUFFIX])
    assert [login(security, name).user_id for name in ("john", "pat")] == ["john", "pat"]
    assert "no user" in refusal(company(user_base=SUFFIX, user_scope="one")).reason


@pytest.mark.parametrize("name", ["twin", "twin@example.org"])
def test_two_entries_with_one_name_or_id_are_refused_by_dn(company, name):
    security = company(user_base=SUFFIX, user_filter="(|(uid={username})(mail={username}))")
    error = refusal(security, name)
    assert isinstance(error, BadCredentialsError)
    assert "ou=partners" in error.reason
    assert "ou=people" in error.reason


def test_a_direct_bind_cannot_take_over_the_entry_that_a_search_finds(company):
    security = company(user_dn=DIRECT["user_dn"], user_filter="(uid={username}0)")
    assert isinstance(refusal(security, "user1", "secret1"), BadCredentialsError)


def test_attributes_are_chosen_and_binary_ones_are_base64(company):
    identity = login(company(attributes={"photo": "JPEGPHOTO", "room": "noSuchAttribute"}))
    assert dict(identity.attributes) == {"photo": ("/9g=",)}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bind_password": "not-the-one"}, "check bind_dn and bind_password"),
        ({"user_base": f"ou=typo,{SUFFIX}"}, "base DN 'ou=typo"),
        ({"group_base": f"ou=typo,{SUFFIX}"}, "base DN 'ou=typo"),
        (
            {"user_id_attribute": "title", "user_filter": "uid={username}"},
            "check user_id_attribute",
        ),
    ],
)
def test_an_operators_mistake_is_an_outage_with_the_fix(company, options, words):
    error = refusal(company(**options))
    assert isinstance(error, DirectoryUnavailableError)
    assert words in error.reason
    assert "not-the-one" not in error.reason


def test_the_trace_shows_each_step_and_no_password(company, slapd):
    attempt = context(company())
    attempt.login()
    trace = loginmod.format_trace(attempt.trace)
    for step in (
        slapd.tls_url,
        "(uid=john): 1 matched",
        f"uid=john,{PEOPLE}",
        "success (0)",
        "/staff",
    ):
        assert step in trace
    assert "secret" not in trace


def test_a_login_is_two_searches_and_one_bind_on_open_connections(company, slapd):
    security, kinds = company(), ["ACCEPT", "SRCH base", "BIND .* method=128"]
    login(security)
    before = [slapd.count(kind) for kind in kinds]
    login(security)
    assert [slapd.count(kind) - n for kind, n in zip(kinds, before, strict=True)] == [0, 2, 1]


def test_a_referral_is_followed_only_to_a_listed_host(company):
    branch = f"ou=branch,{SUFFIX}"
    with OpenLDAP([unit("branch"), person("far", dn=f"uid=far,{branch}")]) as other:
        pointer = {
            "objectClass": ["referral", "extensibleObject"],
            "ou": "branch",
            "ref": f"{other.url}/{branch}",
        }
        with OpenLDAP([(branch, pointer), person("john")]) as main:
            unlisted = company(main, user_base=SUFFIX)
            assert login(unlisted).user_id == "john"
            assert isinstance(refusal(unlisted, "far"), BadCredentialsError)
            assert "referral_urls" in refusal(company(main, user_base=branch), "far").reason
            assert other.count("BIND") == 0
            for base in (SUFFIX, branch):
                listed = company(main, user_base=base, referral_urls=other.tls_url)
                assert login(listed, "far").user_id == "far"
            assert (other.binds("far"), main.binds("far")) == (2, 0)


@pytest.mark.parametrize("mode", [{}, DIRECT])
def test_a_user_is_found_again_by_an_id_that_is_no_login_name(manage, clock, mode):
    entries = [person("john", employeeNumber="1001"), person("1001", employeeNumber="1002")]
    with OpenLDAP(entries) as server:
        company = server.options(
            user_id_attribute="employeeNumber", user_filter="(uid={username})", **mode
        )
        manager = manage("password", "remember-me", directories={"company": company})
        session = manager.login(typed(), remember=True)
        token = loginmod.RememberMeCredentials(session.remember_token)
        clock(400)
        assert manager.login(token).identity.user_id == "1001"
        assert manager.session(session.id).identity.user_id == "1001"


def test_aliases_are_followed_only_on_request(company):
    target = f"uid=pat,ou=partners,{SUFFIX}"
    alias = {"objectClass": ["alias", "extensibleObject"], "uid": "pat"}
    entries = [
        unit("partners"),
        person("pat", dn=target),
        (f"uid=pat,{PEOPLE}", alias | {"aliasedObjectName": target}),
    ]
    with OpenLDAP(entries) as server:
        assert type(refusal(company(server), "pat")) is BadCredentialsError
        assert login(company(server, follow_aliases=True), "pat").user_id == "pat"


def test_a_bind_alone_is_enough_where_entries_are_hidden(company):
    with OpenLDAP([person("john"), group("staff", "john")]) as server:
        with server.stopped():
            conf = server.folder / "slapd.conf"
            hidden = f'access to dn.children="{PEOPLE}" by * auth\naccess to * by'
            conf.write_text(conf.read_text().replace("access to * by", hidden))
        assert "may not search" in refusal(company(server, **DIRECT, **ANONYMOUS)).reason
        security = company(server, read_entry=False, **DIRECT, **ANONYMOUS)
        (identity,) = {login(security, name) for name in ("john", " JOHN ")}
        assert (identity.user_id, identity.roles) == ("john", {"staff"})
        for name, password in [("john", "wrong"), ("john", ""), ("ｊohn", "secret")]:
            assert type(refusal(security, name, password)) is BadCredentialsError
        assert not security.directory("company").can_look_up()
        as_imported = DIRECT | ANONYMOUS | {"java_exact": True, "group_base": None}
        assert login(company(server, **as_imported)).user_id == "john"
        assert type(refusal(company(server, **as_imported), "john", "wrong")) is BadCredentialsError
        filtered = company(server, user_filter="(sn=x)", **as_imported)
        assert "may not search" in refusal(filtered).reason


@pytest.mark.parametrize(
    "user_filter",
    [
        "(uid:caseExactMatch:={username})",
        # A DN, like eduPersonPrincipalName, cannot be matched with a wildcard.
        f"(entryDN=uid={{username}},{PEOPLE})",
    ],
)
def test_a_user_is_found_again_with_a_filter_that_takes_no_wildcard(company, user_filter):
    security = company(user_filter=user_filter)
    assert login(security).user_id == "john"
    assert security.directory("company").lookup_again("john").user_id == "john"
    assert security.directory("company").lookup_again("nobody") is None


def test_a_user_moved_out_of_the_templates_reach_is_not_found_again(company):
    former = f"ou=former,{PEOPLE}"
    entries = [unit("former", PEOPLE), person("gone", dn=f"uid=gone,{former}", employeeNumber="7")]
    with OpenLDAP(entries) as server:
        security = company(server, user_id_attribute="employeeNumber", **DIRECT)
        assert type(refusal(security, "gone")) is BadCredentialsError
        assert security.directory("company").lookup_again("7") is None
        assert security.directory("company").lookup("7") is None
