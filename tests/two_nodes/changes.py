"""What happens to people and nodes meanwhile: an operator's commands, outages and time."""

import contextlib
import time

import loginmod
from tests.two_nodes.configurations import DAY, HOUR, OWN_FACTORS
from tests.two_nodes.model import Grant
from tests.two_nodes.modules import outside


def somebody(world):
    """Often a person whose login is waiting, since a change matters most then."""
    waiting = [each.attempt.person for each in world.clients if each.question]
    waiting = [each for each in waiting if each.exists]
    return world.dice.choice(waiting if waiting and world.chance(0.6) else world.model.living())


def disable(world, person):
    has_local_too = world.model.provisioned.get(person.name) is person
    directory = "local" if has_local_too and world.chance(0.6) else person.home
    world.say(f"{person} is disabled in {directory}")
    world.users(directory).set_enabled(person.name, False)
    person.disabled_in.add(directory)
    person.revocations += 1
    world.reached["a user is disabled"] += 1


def enable_everybody(world):
    for person in world.model.living():
        for directory in sorted(person.disabled_in):
            world.say(f"{person} is enabled in {directory}")
            world.users(directory).set_enabled(person.name, True)
        person.disabled_in.clear()


def replace_person(world, person):
    """Remove somebody, and often give their name to a newcomer."""
    model = world.model
    world.say(f"{person} is removed")
    world.users(person.home).remove(person.name)
    person.exists = False
    name = person.name
    free = [home for home in ("local", "company") if name not in world.users(home)]
    free = [home for home in free if home == "local" or name not in model.moved]
    if not model.living(name) or world.chance(0.5):
        world.add_person(name, world.dice.choice(free))
        world.reached["a name is given to a newcomer"] += 1


def add_namesake(world, person):
    name = person.name
    if name not in world.users("local"):
        world.add_person(name, "local")


def remove_spare_account(world):
    """Remove a provisioned account, or the old account of somebody who has moved."""
    model = world.model
    spare = [("local", name) for name in model.provisioned]
    spare += [("company", name) for name in sorted(model.moved) if name in world.users("company")]
    if not spare:
        return
    directory, name = world.dice.choice(spare)
    world.say(f"the spare account {name} is removed from {directory}")
    world.users(directory).remove(name)
    if directory == "local":
        model.provisioned.pop(name).disabled_in.discard("local")


def revoke(world, person):
    name = person.name
    world.say(f"{name} is revoked")
    world.nodes.any().manager.revoke_user(name)
    for person in world.model.living(name):
        person.revocations += 1


def set_password(world, person):
    password, must_change = world.new_password(), world.chance(0.7)
    world.say(f"{person} gets a new password, {must_change=}")
    world.users(person.home).set_password(person.name, password, must_change=must_change)
    person.set_password(password, must_change=must_change)


def change_factors(world, person):
    if not person.app and person.is_enabled and not outside.down and world.chance(0.3):
        world.give_app(person)
    else:
        person.own_factors = person.own_factors ^ {world.dice.choice(OWN_FACTORS)}
        world.say(f"{person} now has {sorted(person.own_factors)}")


def reset_factors(world, person):
    """The person has lost their devices, and must start again."""
    world.say(f"{person} loses every factor")
    if person.app:
        world.nodes.remove_app(person.app.secret)
    person.app, person.own_factors = None, set()


def issue_token(world, person):
    tokens = world.nodes.any().security.tokens()
    world.say(f"{person} is to get an API token")
    with contextlib.suppress(LookupError, loginmod.LoginError):
        token = tokens.create(person.name, "a token", days=2, directory=person.home).token
        world.api_tokens.append(Grant(person, time.time() + 2 * DAY, secret=token))


def issue_link(world, person):
    passwords = world.nodes.any().security.passwords()
    world.say(f"{person} is to get a link")
    with contextlib.suppress(LookupError, loginmod.LoginError):
        link = passwords.create_link(person.name, directory=person.home)
        for earlier in world.links:
            earlier.has_ended |= earlier.person is person
        world.links.append(Grant(person, time.time() + HOUR, secret=link))


def unlock(world, person):
    name = person.name
    world.say(f"{name} is unlocked")
    world.nodes.any().manager.unlock(name)


def let_time_pass(world):
    seconds = world.dice.choice([20, 70, 70, 200, 200, 320, 320, 2 * HOUR, 9 * HOUR, 1.1 * DAY])
    world.say(f"{seconds:g} seconds pass")
    world.wait(seconds)


def sweep(world):
    world.say("a node ends what has expired")
    world.nodes.any().manager.end_expired()


def restart(world):
    world.say("a node restarts")
    stopped = world.nodes.restart_one()
    for program in world.programs:
        if program.held_by is stopped:
            program.held = program.session = None
    world.reached["a restart"] += 1


def begin_outage(world):
    outside.down = {world.dice.choice(["local", "company"])}
    world.say(f"{outside.down} is down")
    world.reached["an outage"] += 1


def end_outage(world):
    world.say("every directory is up")
    outside.down = set()
