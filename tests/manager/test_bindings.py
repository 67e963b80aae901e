"""Tying a host's user record to an account."""

import pytest

import loginmod
from tests.namesakes import EITHER, TWO, add_sams
from tests.passwords import LOCAL, NEW
from tests.support import in_parallel, module, outcome, people, typed


@pytest.fixture
def manager(manage):
    return manage(directories=people(mary=[]))


@pytest.fixture
def sams(manage):
    manager = manage(*EITHER, directories=TWO)
    add_sams(manager.security)
    manager.sam = lambda directory: manager.login(typed("sam", directory), session=False)
    return manager


def test_a_record_stays_with_its_account(sams):
    binding = sams.bind(sams.sam("local"), None, new=True)
    assert len(binding) <= 128
    assert sams.bind(sams.sam("local"), binding) == binding
    assert outcome(sams.bind, sams.sam("company"), binding) == "AccessDeniedError"
    assert outcome(sams.bind, sams.sam("company"), binding, new=True) == "AccessDeniedError"


def test_a_leavers_record_does_not_pass_to_the_next_user_of_the_name(sams):
    binding, users = sams.bind(sams.sam("local"), None, new=True), sams.security.users("local")
    users.remove("sam")
    users.add("sam", "local")
    assert outcome(sams.bind, sams.sam("local"), binding) == "AccessDeniedError"
    assert not sams.is_current(binding)


@pytest.mark.parametrize("stored", [None, "", "pbkdf2:sha256:1$x$y"])
def test_a_record_from_before_is_taken_only_if_the_name_is_clear(sams, stored, caplog):
    assert outcome(sams.bind, sams.sam("local"), stored) == "AccessDeniedError"
    assert "may be 'sam' of 'local' or 'sam' of 'company'" in caplog.text
    sams.security.users("company").remove("sam")
    assert sams.is_current(sams.bind(sams.sam("local"), stored))


def test_a_record_from_before_is_not_taken_while_a_directory_is_down(manage):
    other = {"other": {"type": "tests.namesakes:Hasty"}}
    either = [{**EITHER[0], "options": {"directory": name}} for name in ("people", "other")]
    manager = manage(*either, directories=people() | other)
    manager.security.directory("other").error = ConnectionRefusedError()
    assert outcome(manager.bind, manager.login(typed()), None) == "DirectoryUnavailableError"


def as_typed(self):
    name, _, how = self.password_credentials().username.partition("/")
    more = {"subject": {"case_sensitive": True}, "limited": {"role_limit": []}}.get(how, {})
    stable_id = how if how.isdigit() else None
    self.shared_state.publish(loginmod.Identity(name, stable_id=stable_id, **more))
    return True


AsTyped = module(as_typed)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("Bob", "bob", "ok"),
        ("Bob", "Eve", "AccessDeniedError"),
        ("Bob/subject", "bob/subject", "AccessDeniedError"),
        ("bob", "bob/1", "ok"),
        ("bob/1", "robert/1", "ok"),
        ("bob/1", "bob/2", "AccessDeniedError"),
        ("bob/1", "bob", "AccessDeniedError"),
        ("bob", "bob/limited", "AccessDeniedError"),
    ],
)
def test_who_counts_as_the_same_account(manage, first, second, expected):
    manager = manage(f"{__name__}:AsTyped")
    binding = manager.bind(manager.login(typed(first)), None, new=True)
    assert outcome(manager.bind, manager.login(typed(second)), binding) == expected


@pytest.mark.parametrize("is_stored", [True, False])
def test_a_login_that_was_revoked_meanwhile_is_not_bound(manager, is_stored):
    session = manager.login(typed(), session=is_stored)
    manager.revoke_user("john")
    assert outcome(manager.bind, session, None, new=True) == "SessionEndedError"


@pytest.mark.parametrize("how", ["revocation", "lost a group", "lost store"])
def test_a_binding_that_has_ended_is_not_revived_by_the_next_login(manager, clock, how):
    old = manager.bind(manager.login(typed(), session=False), None)
    marys = manager.bind(manager.login(typed("mary"), session=False), None)
    clock(301)
    assert manager.is_current(old)
    if how == "lost store":
        for key in [*(store := manager.security.store).keys("host-user-v1")]:
            store.take("host-user-v1", key)
    elif how == "revocation":
        manager.revoke_user("john")
    else:
        manager.security.directory("people").groups["john"].clear()
    clock(301)
    assert (manager.is_current(old), manager.is_current(marys)) == (False, how != "lost store")
    new = manager.bind(manager.login(typed(), session=False), old)
    assert (manager.is_current(old), manager.is_current(new)) == (False, True)


@pytest.mark.parametrize("how", ["revocation", "lost a group", "rename"])
def test_the_next_login_does_not_hide_an_end_that_nobody_has_asked_about(manage, clock, how):
    manager = manage(f"{__name__}:AsTyped" if how == "rename" else "password")
    first, second = ("bob/1", "robert/1") if how == "rename" else ("john", "john")
    old = manager.bind(manager.login(typed(first)), None, new=True)
    if how == "lost a group":
        manager.security.directory("people").groups["john"].clear()
    else:
        manager.revoke_user(first.removesuffix("/1"))
    clock(200 * 86400)
    new = manager.bind(manager.login(typed(second)), old)
    # By then the store has forgotten the revocation.
    clock(201 * 86400)
    assert (manager.is_current(old), manager.is_current(new)) == (False, True)


@pytest.mark.parametrize("change", ["gain", "loss"])
def test_an_older_session_cannot_bring_its_outdated_groups_back(manager, clock, change):
    binding = manager.bind(older := manager.login(typed()), None)
    clock(1)
    assert manager.bind(manager.login(typed()), binding) == manager.bind(older, binding)
    groups = manager.security.directory("people").groups["john"]
    groups.add("/admins") if change == "gain" else groups.clear()
    binding = manager.bind(manager.login(typed()), binding)
    assert outcome(manager.bind, older, binding) == "SessionEndedError"
    assert manager.is_current(binding)


def test_a_host_that_fails_to_save_a_binding_revives_none_and_ends_none(manager):
    row, issued = manager.bind(manager.login(typed()), None), []
    for _ in range(3):
        manager.revoke_user("john")
        issued.append(manager.bind(manager.login(typed()), row))
    assert [*map(manager.is_current, [row, *issued])] == [False, False, False, True]


def test_a_login_that_asked_no_directory_ends_no_binding(manage):
    unasked = {"module": f"{__name__}:ForSingleSignOn", "flag": "sufficient"}
    manager = manage(unasked, "password", sessions={"recheck": 0})
    binding = manager.bind(manager.login(typed()), None, new=True)
    assert manager.bind(manager.login(typed(password="a ticket")), binding) == binding


def for_single_sign_on(self):
    if has_ticket := self.password_credentials().password == "a ticket":
        self.shared_state.publish(loginmod.Identity("john", directory="people"))
    return has_ticket


ForSingleSignOn = module(for_single_sign_on)


def names_a_directory(self):
    self.shared_state.publish(loginmod.Identity("john", directory="local"))
    return True


NamesADirectory = module(names_a_directory)


def test_a_module_that_gives_no_stable_id_gets_the_directorys(manage, clock):
    manager = manage(f"{__name__}:NamesADirectory", directories=LOCAL)
    (users := manager.security.users()).add("john", NEW)
    binding = manager.bind(manager.login(typed(), session=False), None, new=True)
    clock(301)
    assert manager.is_current(binding)
    users.remove("john")
    users.add("john", NEW)
    assert outcome(manager.bind, manager.login(typed()), binding) == "AccessDeniedError"


def test_a_login_to_one_host_does_not_hide_a_lost_group_from_another(manager, clock):
    first = manager.bind(manager.login(typed()), None)
    manager.security.directory("people").groups["john"].clear()
    second = manager.bind(manager.login(typed()), None)
    clock(301)
    assert (manager.is_current(first), manager.is_current(second)) == (False, True)


def test_revoking_a_namesake_leaves_a_binding_current(sams):
    binding = sams.bind(sams.sam("local"), None, new=True)
    sams.security.users("company").remove("sam")
    assert sams.is_current(binding)


@pytest.mark.parametrize("is_revoked", [False, True])
def test_two_logins_at_once_get_one_binding(manager, is_revoked):
    old = manager.bind(manager.login(typed()), None)
    if is_revoked:
        manager.revoke_user("john")
    (new,) = set(in_parallel(lambda _: manager.bind(manager.login(typed()), old), range(2)))
    assert (manager.is_current(new), new != old) == (True, is_revoked)


def test_a_binding_ends_with_a_group_that_its_row_gained_later(manager, clock):
    old = manager.bind(manager.login(typed("mary")), None)
    (groups := manager.security.directory("people").groups["mary"]).add("/admins")
    manager.bind(manager.login(typed("mary")), old)
    assert manager.is_current(old)
    groups.clear()
    clock(301)
    assert not manager.is_current(old)


@pytest.mark.parametrize("text", [None, "", "!", "!loginmod1:0:::", "!loginmod1:9:a:b:c"])
def test_what_bind_did_not_return_is_not_current(manager, text):
    assert not manager.is_current(text)


def test_a_session_of_an_earlier_load_of_the_file_counts_as_stored(manage, tmp_path):
    store = {"url": f"sqlite:///{tmp_path}/state.db"}
    earlier, later = (manage(directories=LOCAL, store=store) for _ in range(2))
    earlier.security.users().add("john", "secret")
    session = earlier.login(typed())
    assert later.is_current(later.bind(session, None, new=True))
    later.revoke_user("john")
    assert outcome(later.bind, session, None, new=True) == "SessionEndedError"
    assert outcome(later.security.passwords().change, session, "secret", NEW) == "SessionEndedError"
