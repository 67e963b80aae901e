"""Choosing the operations of a run, and what must hold at its end."""

import collections
import secrets
import time

from loginmod.sessions import sweeper
from tests.two_nodes import changes, logins, sequences, signed_in
from tests.two_nodes.configurations import DAY
from tests.two_nodes.modules import outside
from tests.two_nodes.world import World


def _anybody(client):
    return True


def _is_program(client):
    return not client.has_cookies


def _has_had_session(client):
    return client.session is not None


def _is_signed_in(client):
    return client.session and client.session.is_live(time.time())


def _has_just_signed_in(client):
    return _is_signed_in(client) and client.session.is_recent(time.time())


def _all_of(*tests):
    return lambda client: all(test(client) for test in tests)


#: What a client can do, how often it is chosen, and which clients it makes sense for.
BY_CLIENTS = [
    (logins.sign_in, 28, _anybody),
    (logins.sign_in_for_one_request, 6, _anybody),
    (logins.step_up, 5, _all_of(_is_program, _is_signed_in)),
    (logins.step_up, 4, _has_had_session),
    (logins.answer_again, 4, lambda client: client.sent),
    (sequences.change_during_login, 7, lambda client: client.has_factors),
    (sequences.guess_at_factor, 1, lambda client: not client.has_factors),
    (sequences.guess_passwords, 1.5, _is_program),
    (signed_in.use_session, 1, _has_had_session),
    (signed_in.sign_out, 2, _is_signed_in),
    (signed_in.come_back, 6, lambda client: client.remembered),
    (signed_in.use_account_page, 16, _all_of(lambda c: c.has_cookies, _has_just_signed_in)),
    (signed_in.use_account_page, 3, _all_of(lambda c: c.has_cookies, _has_had_session)),
    (signed_in.change_password, 0.8, _all_of(_is_program, _has_had_session)),
    (signed_in.use_api_token, 5, _anybody),
    (signed_in.use_link, 3, _anybody),
    (signed_in.bind, 6, _all_of(_is_program, _is_signed_in)),
    (signed_in.bind, 2, _all_of(_is_program, _has_had_session)),
    (signed_in.check_bindings, 3, _is_program),
]
#: What happens to one person meanwhile, and how often.
TO_A_PERSON = {
    changes.disable: 1,
    changes.replace_person: 1.5,
    changes.add_namesake: 0.5,
    changes.revoke: 1,
    changes.set_password: 1.5,
    changes.change_factors: 3,
    changes.reset_factors: 3,
    changes.issue_token: 3,
    changes.issue_link: 3,
    changes.unlock: 1,
}
TO_EVERYBODY = {
    changes.enable_everybody: 4,
    changes.remove_spare_account: 2,
    changes.let_time_pass: 7,
    changes.sweep: 3,
    changes.restart: 1.5,
    changes.begin_outage: 1.5,
}


def _pick(world, weights):
    return world.dice.choices(list(weights), list(weights.values()))[0]


def one_operation(world):
    dice, waiting = world.dice, [each for each in world.clients if each.question]
    if outside.down and world.chance(0.2):
        changes.end_outage(world)
    elif world.chance(0.08):
        _pick(world, TO_A_PERSON)(world, changes.somebody(world))
    elif world.chance(0.09):
        _pick(world, TO_EVERYBODY)(world)
    elif waiting and world.chance(0.6):
        logins.go_on(world, dice.choice(waiting))
    else:
        rows = [
            (what, how_often, list(filter(who, world.clients)))
            for what, how_often, who in BY_CLIENTS
        ]
        weights = [how_often if clients else 0 for _, how_often, clients in rows]
        operation, _, clients = dice.choices(rows, weights)[0]
        operation(world, dice.choice(clients))


def check_nobody_is_stuck(world):
    """After some last guesses, only time passes. The browsers keep the cookies that they have."""
    changes.end_outage(world)
    sequences.guess_at_factor(world, world.programs[-1])
    sequences.guess_passwords(world, world.programs[0])
    for person in world.model.living():
        for clients in (world.programs, world.browsers):
            if not world.model.why_not(person):
                client = world.dice.choice([each for each in clients if each.has_factors])
                _check_gets_in(world, client, person)
                world.check()


def _check_gets_in(world, client, person):
    world.say("a quarter of an hour passes")
    world.wait(900)
    changes.sweep(world)
    world.check()
    page = client.has_cookies and logins.open_page(world, client, "/dologin?next=/")
    if page and 'name="password"' not in page.text:
        page = logins.open_page(world, client, "/login")
    attempt = logins.begin(world, client, person, person.password, page=page)
    logins.answer_all(world, client)
    assert attempt.was_admitted, f"{person} is stuck"
    world.reached["a user gets in at the end"] += 1


def check_all_ends(world):
    for client in world.dice.sample(world.clients, 3):
        signed_in.sign_out(world, client)
    world.say("a day passes")
    world.wait(DAY)
    changes.sweep(world)
    world.check(is_final=True)
    for calls in outside.calls.values():
        if "commit" in calls:
            world.reached[f"a commit ends in {calls[-1]}"] += 1


def run(world, steps):
    """Return how often each feature was reached."""
    try:
        world.populate()
        for _ in range(steps):
            world.wait(1.1)
            one_operation(world)
            world.check()
        check_nobody_is_stuck(world)
        check_all_ends(world)
    except Exception as error:
        error.add_note("\n".join(world.history))
        error.add_note(f"That was seed {world.seed}, of {steps} steps: {world.configuration}")
        raise
    finally:
        world.nodes.close()
    return world.reached


def run_seeds(request, seeds, steps, store):
    """Run each seed on empty databases. Return how often each feature was reached in all."""
    fixture, reached = request.getfixturevalue, collections.Counter()
    # Sweeping is one of the operations, so that a seed always gives the same run.
    fixture("monkeypatch").setattr(sweeper, "INTERVAL", DAY)
    for seed in seeds:
        (folder := fixture("tmp_path") / str(seed)).mkdir()
        urls = {name: f"sqlite:///{folder}/{name}.db" for name in ("local", "company", "store")}
        if store != "sqlite":
            urls = {name: fixture("postgresql").new_database() for name in urls}
        section = {"url": urls.pop("store")}
        if store == "redis":
            section = {"url": fixture("redis").url, "prefix": secrets.token_hex(4)}
        world = World(seed, folder / "security.yaml", urls, section, fixture("clock"))
        reached += run(world, steps)
    return reached
