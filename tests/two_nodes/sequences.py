"""Operations of several steps, which chance alone would seldom put in the right order."""

import contextlib

import loginmod
from tests.two_nodes import changes, logins
from tests.two_nodes.modules import outside


def change_during_login(world, client):
    """Something happens to a person while their login waits, and they then try to finish it."""
    people = world.model.living()
    # Such a login can be overtaken by the person's first factor.
    without_factor = [each for each in people if not each.factors]
    person = world.dice.choice(without_factor if without_factor and world.chance(0.6) else people)
    outside.trouble = f"ask in {world.dice.choice(['login', 'before_commit', 'before_success'])}"
    world.say(f"  the recorder is to {outside.trouble}")
    logins.begin(world, client, person, person.password)
    if client.question and client.question.kind != "terms" and world.chance(0.5):
        logins.answer(world, client, is_right=True)
    if not client.question:
        return
    ends_access = [changes.revoke, changes.set_password, changes.disable, changes.replace_person]
    if world.chance(0.4 if person.factors else 0.8):
        changes.change_factors(world, person)
        world.reached["factors change during a login"] += 1
    elif world.chance(0.3):
        logins.cancel(world, client)
    else:
        world.dice.choice(ends_access)(world, person)
    logins.answer_all(world, client)


def guess_at_factor(world, client):
    """Wait out each short lock, and so reach the limits on wrong answers and starts in a row."""
    person = logins.pick_person(world, client)
    for number in range(12):
        if number % 4 == 0:
            world.say("a lock's time passes")
            world.wait(61)
            client.question = None
        if not client.question:
            logins.begin(world, client, person, person.password)
        if not client.question:
            return
        logins.answer(world, client, is_right=False)
    world.reached["a dozen wrong answers"] += 1


def guess_passwords(world, client):
    """Five wrong passwords lock the name at this address, against the right one too."""
    person, manager = logins.pick_person(world, client), world.nodes.any().manager
    world.say(f"{client} guesses at the password of {person}")
    for _ in range(5):
        wrong = loginmod.PasswordCredentials(person.name, "a wrong password")
        try:
            world.nodes.any().manager.login(wrong, client.client)
        except loginmod.BadCredentialsError:
            continue
        except loginmod.LoginError:
            return
        raise AssertionError(f"a wrong password of {person} was accepted")
    with contextlib.suppress(loginmod.AccountLockedError):
        right = loginmod.PasswordCredentials(person.name, person.password)
        manager.login(right, client.client, resumable=True)
        raise AssertionError(f"{person} is not locked out")
    world.reached["a lockout"] += 1
