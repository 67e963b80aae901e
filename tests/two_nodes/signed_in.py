"""Operations that use a session, a token, a link or a binding."""

import contextlib
import re
import time

import loginmod
from tests.support import code
from tests.two_nodes import logins
from tests.two_nodes.clients import app_secret_in, recovery_codes_in, session_in
from tests.two_nodes.configurations import DAY
from tests.two_nodes.model import App, Grant
from tests.web.sites import bearer, form_of


def use_session(world, client):
    """Return the grant of the session that this client turns out to have, or None."""
    if client.has_cookies:
        seen = session_in(logins.open_page(world, client, "/"))
        key = seen and seen["key"]
    else:
        world.say(f"{client} looks its session up")
        with world.request(client):
            found = client.held and world.nodes.any().manager.session(client.held.id)
        key = found and found.key
    if not key:
        return None
    grant = world.model.sessions[key]
    assert grant.holder is client, f"{client} has the session of {grant.holder}"
    grant.check("a session", world.model.now)
    grant.note_use()
    client.session = grant
    return grant


def sign_out(world, client):
    if grant := use_session(world, client):
        world.say(f"{client} signs out")
        with world.request(client):
            client.sign_out()
        grant.has_ended = True
        if grant.remembered:
            grant.remembered.has_ended = True
        world.reached["a logout"] += 1


def come_back(world, client):
    """Present only the remember-me token."""
    world.say(f"{client} comes back without its session")
    logins.plan_trouble(world, 0.6)
    if client.has_cookies:
        client.http.restart()
        use_session(world, client)
    else:
        with world.request(client):
            question = client.come_back()
        logins.note_remembered_question(world, client, question)


def use_account_page(world, client):
    """Post an action, whether or not the page offers it."""
    if not (grant := use_session(world, client)):
        return
    page = logins.open_page(world, client, "/account")
    if page.url.path != "/account" or page.status_code != 200:
        return

    def act(action, **fields):
        world.say(f"{client} posts {action} for {grant.person}")
        client.clicks_twice = world.chance(0.15)
        with world.request(client):
            # The form to sign out is always there, and has the hidden fields of any other.
            _, hidden = form_of(page, "/logout")
            return client.post("/account", data=hidden | {"action": action} | fields)

    actions = [_change_password, _set_up_app, _set_up_app, _remove_app, _renew_codes]
    actions += [_create_token, _end_other_sessions]
    result = world.dice.choice(actions)(world, client, grant, act)
    if 'name="password"' in result.text:
        world.reached["the account page asks for a step-up"] += 1
        logins.begin(world, client, grant.person, grant.person.password, page=result)


def _change_password(world, client, grant, act):
    current, new = logins.pick_password(world, grant.person), world.new_password()
    result = act("password", current_password=current, new_password=new, repeat_password=new)
    if world.nodes.has_password(grant.person, new):
        world.model.check_may_change(grant, "the password")
        _note_own_password(world, grant, current, new)
    return result


def _note_own_password(world, grant, current, new):
    assert current == grant.person.password, "a wrong password was good enough to set a new one"
    grant.person.set_password(new)
    grant.revocations = grant.person.revocations
    world.reached["users change their password"] += 1


def _set_up_app(world, client, grant, act):
    """Sometimes stop half way, and finish in a later operation."""
    if not client.new_app:
        result = act("app-begin")
        client.new_app = (secret := app_secret_in(result.text)) and App(secret)
        if not secret or world.chance(0.3):
            return result
    app, client.new_app = client.new_app, None
    result = act("app-confirm", code=code(app.secret))
    app.recovery_codes = recovery_codes_in(result.text)
    world.model.note_apps(world.nodes.stored_apps(), grant, app)
    return result


def _remove_app(world, client, grant, act):
    result, person = act("app-remove"), grant.person
    if person.app and person.app.secret not in world.nodes.stored_apps():
        world.model.check_may_change(grant, "the app")
        person.app = None
        world.reached["an app is removed"] += 1
    return result


def _renew_codes(world, client, grant, act):
    result = act("recovery-codes")
    if codes := recovery_codes_in(result.text):
        world.model.check_may_change(grant, "the recovery codes")
        app = grant.person.app
        app.used_codes, app.recovery_codes = app.used_codes + app.recovery_codes, codes
        _end_trust(world, grant.person)
        world.reached["recovery codes are renewed"] += 1
    return result


def _create_token(world, client, grant, act):
    result = act("token-create", name="a token", days="2")
    if token := re.search(r"lmt_[\w-]+", result.text):
        world.model.check_may_change(grant, "the tokens")
        world.api_tokens.append(Grant(grant.person, time.time() + 2 * DAY, secret=token[0]))
    return result


def _end_other_sessions(world, client, grant, act):
    result = act("sessions-end")
    if result.url.params.get("done") == "sessions-end":
        world.model.check_may_change(grant, "the sessions")
        for other in world.model.sessions.values():
            other.has_ended |= other.person is grant.person and other is not grant
            if other.person is grant.person and other.remembered:
                other.remembered.has_ended = True
        _end_trust(world, grant.person, but=client)
        world.reached["users sign out everywhere else"] += 1
    return result


def _end_trust(world, person, but=None):
    for browser in world.browsers:
        if browser is not but:
            browser.trusts = [each for each in browser.trusts if each[0].person is not person]


def change_password(world, client):
    """Through `Passwords.change`, which asks for no second factor (passwords.md)."""
    grant = client.session
    current, new = logins.pick_password(world, grant.person), world.new_password()
    world.say(f"{client} changes the password of {grant.person}")
    with world.request(client), contextlib.suppress(loginmod.LoginError):
        world.nodes.any().security.passwords().change(client.held, current, new, client.client)
        grant.check("a session", world.model.now)
        _note_own_password(world, grant, current, new)


def use_api_token(world, client):
    if not world.api_tokens:
        return
    token, identity = world.dice.choice(world.api_tokens[-3:]), None
    world.say(f"{client} sends a token of {token.person}")
    logins.plan_trouble(world)
    with world.request(client), contextlib.suppress(loginmod.LoginError):
        if client.has_cookies:
            identity = client.without_cookies(headers=bearer(token.secret))
        else:
            credentials = loginmod.ApiTokenCredentials(token.secret)
            manager = world.nodes.any().manager
            identity = manager.login(credentials, client.client, session=False).identity
    if identity:
        token.check("an API token", world.model.now)
        world.model.check_identity(token.person, identity)
    world.reached[f"an API token is {'accepted' if identity else 'refused'}"] += 1


def use_link(world, client):
    if not world.links:
        return
    link, new = world.dice.choice(world.links[-2:]), world.new_password()
    world.say(f"{client} uses a link of {link.person}")
    with world.request(client), contextlib.suppress(loginmod.LoginError):
        if client.has_cookies:
            fields = {"link": link.secret, "new_password": new, "repeat_password": new}
            client.post("/password", json=fields)
        else:
            world.nodes.any().security.passwords().use_link(link.secret, new, client.client)
    if world.nodes.has_password(link.person, new):
        link.check("a link", world.model.now)
        link.person.set_password(new)
        world.reached["a link sets a password"] += 1


def bind(world, client):
    """Tie a login to the row of that name in a host's own table."""
    rows = world.host_rows.items()
    heirs = [new for name, row in rows for new in world.model.living(name) if new is not row.person]
    heir = next((each for each in heirs if not world.model.why_not(each)), None)
    if world.chance(0.2 if heir else 0.8):
        session, grant = client.held, client.session
    elif found := logins.sign_in_for_one_request(world, client, heir):
        session, grant = found
    else:
        return
    person, row = grant.person, world.host_rows.get(grant.person.name)
    if world.bindings and world.chance(0.35):
        # An older row, which may be anybody's.
        row = world.dice.choice(world.bindings)
    world.say(f"{client} binds {person} to the row of {row and row.person}")
    try:
        text = world.nodes.any().manager.bind(session, row and row.secret, new=row is None)
    except loginmod.AccessDeniedError:
        assert row.person is not person, f"{person} is refused their own row"
        world.host_rows.pop(person.name, None)
        world.reached["another person's row is refused"] += 1
        return
    except loginmod.LoginError:
        return
    assert row is None or row.person is person, f"{person} got the row of {row.person}"
    world.host_rows[person.name] = Grant(person, revocations=grant.revocations, secret=text)
    world.bindings.append(world.host_rows[person.name])


def check_bindings(world, client):
    world.say(f"{client} asks which bindings are current")
    for binding in world.bindings[-4:]:
        if is_current := world.nodes.any().manager.is_current(binding.secret):
            binding.check("a binding", time.time())
        world.reached[f"a binding is {'current' if is_current else 'over'}"] += 1
