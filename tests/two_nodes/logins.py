"""Operations that begin a login, or answer its questions."""

import contextlib
import re

import loginmod
from tests.support import code
from tests.two_nodes.clients import app_secret_in, question_in, recovery_codes_in
from tests.two_nodes.model import App, SessionGrant
from tests.two_nodes.modules import new_site_code, outside

TROUBLES = [
    *["ask in login", "ask in before_commit", "ask in before_success"] * 3,
    *[f"refuse in {step}" for step in ("login", "before_commit", "commit", "before_success")],
    *[f"crash in {step}" for step in ("commit", "after_success", "abort", "logout")],
]


def plan_trouble(world, probability=0.3):
    if world.chance(probability):
        outside.trouble = world.dice.choice(TROUBLES)
        world.say(f"  the recorder is to {outside.trouble}")


def pick_person(world, client):
    """Mostly the client's usual user, sometimes any other, and rarely one who was removed."""
    usual = world.model.living(client.favourite)
    usual = [each for each in usual if not world.model.why_not(each)]
    others = world.model.people if world.chance(0.2) else world.model.living()
    return world.dice.choice(
        usual if usual and world.chance(0.75) else others or world.model.people
    )


def pick_password(world, person):
    if world.chance(0.85):
        return person.password
    return world.dice.choice([*person.old_passwords[-2:], "a wrong password"])


def pick_code(world, client, person, kind, *, is_right):
    """What is typed as a PIN or as an app's code. The model decides whether it is right."""
    app = person.app
    if not (is_right and client.has_factors):
        namesakes = [each for each in world.model.people if each.name == person.name]
        theirs = [code(e.app.secret) if e.app else e.pin for e in namesakes if e is not person]
        return world.dice.choice(["999", *theirs, *(app.used_codes[-2:] if app else ())])
    if kind == "pin" or not app:
        return person.pin
    unused = [each for each in app.recovery_codes if each not in app.typed_codes]
    if unused and app.is_final and world.chance(0.4):
        app.typed_codes.append(unused[0])
        return unused[0]
    # Wait for a code that no other login has seen.
    world.wait(30)
    return code(app.secret)


def begin(world, client, person, password, *, sent_code=None, page=None, **more):
    attempt = world.model.attempt(person, password, client, **more)
    how = {"page": page} if page else {}
    said = [name for name, value in (more | how | {"code": sent_code}).items() if value]
    world.say(f"{client} signs in as {person}, with {said}; fault: {attempt.fault}")
    if sent_code:
        attempt.note_code(sent_code)
    with world.request(client, attempt):
        question = client.begin(person.name, password, attempt, sent_code, **how)
    # After a refusal, a browser still has the ticket of its earlier login.
    if question:
        client.attempt = attempt
    _note_outcome(world, client, attempt, question)
    return attempt


def _note_outcome(world, client, attempt, question):
    client.question = question
    outcome = f"asked: {question.kind}" if question else "in" if attempt.was_admitted else "refused"
    world.say(f"  {outcome}")
    if question and question.kind == "new app":
        attempt.new_app = App(app_secret_in(question.text))
    if question and question.kind == "saving the codes" and attempt.new_app:
        attempt.new_app.recovery_codes = recovery_codes_in(question.text)


def open_page(world, client, path):
    """Open a page. A remembered browser is signed in on the way, and may be asked a question."""
    world.say(f"{client} opens {path}")
    with world.request(client):
        page = client.http.open(path)
    note_remembered_question(world, client, question_in(page))
    return page


def note_remembered_question(world, client, question):
    if question:
        # No answer may turn this login into one that counts as made with a password.
        client.attempt = world.model.attempt(client.remembered.person, None, client)
        client.question = question
        world.reached["a remembered login is asked a question"] += 1


def sign_in(world, client):
    person = pick_person(world, client)
    more = {"remember": world.chance(0.6)}
    if client.has_cookies and world.chance(0.7):
        more["page"] = open_page(world, client, "/login")
        if 'name="password"' not in more["page"].text:
            return
        client.clicks_twice = world.chance(0.2)
    elif world.chance(0.2):
        kind = world.dice.choice(["pin", "app"])
        more["sent_code"] = pick_code(world, client, person, kind, is_right=world.chance(0.7))
    plan_trouble(world)
    attempt = begin(world, client, person, pick_password(world, person), **more)
    way = "the form" if "page" in more else "JSON" if client.has_cookies else "the manager"
    world.reached[f"a login by {way}"] += not attempt.fault


def step_up(world, client):
    person = client.session.person if world.chance(0.85) else pick_person(world, client)
    if not client.has_cookies:
        more = {"replaces": client.session, "demands_factor": world.chance(0.6)}
    else:
        page = open_page(world, client, "/payroll")
        if page.url.path == "/payroll" and page.status_code == 200:
            assert client.session.has_passed_factor, "a password alone opened the payroll"
        if 'name="password"' not in page.text:
            return
        more = {"page": page}
    plan_trouble(world)
    begin(world, client, person, pick_password(world, person), **more)


def _answers(world, client, attempt, question, *, is_right):
    person, has_device = attempt.person, is_right and client.has_factors
    match question.kind:
        case "pin" | "app":
            return {"code": pick_code(world, client, person, question.kind, is_right=is_right)}
        case "push":
            number = int(re.search(r"Approve push (\d+)", question.text)[1])
            if outside.pushes[number] is None and (has_device or world.chance(0.3)):
                outside.pushes[number] = has_device
                if has_device:
                    attempt.pass_factor()
            return {}
        case "redirect":
            others = [each for each in world.model.people if each is not person]
            return {"code": new_site_code(person if has_device else world.dice.choice(others))}
        case "new app":
            return {"code": code(attempt.new_app.secret) if is_right else "999"}
        case "new password":
            attempt.new_password = new = world.new_password()
            return {"new_password": new, "repeat_password": new if is_right else "another"}
        case "terms":
            return {"agree": "yes" if is_right else ""}
    return {}


def _send(world, client, attempt, question, answers):
    if given := answers.get("code"):
        attempt.note_code(given)
        if outside.site_codes.get(given) is attempt.person:
            attempt.pass_factor()
    was_in = attempt.was_admitted
    with world.request(client, attempt):
        following = client.answer(question, answers)
    if attempt.was_admitted and not was_in:
        if question.kind == "app" and attempt.person.app and question is client.question:
            attempt.person.app.used_codes.append(answers["code"])
        kind = "recovery code" if "-" in answers.get("code", "") else question.kind
        world.reached[f"a login ends with: {kind}"] += 1
    return following


def answer(world, client, *, is_right):
    attempt, question = client.attempt, client.question
    world.say(f"{client} answers {question.kind} for {attempt.person}, {is_right=}")
    answers = _answers(world, client, attempt, question, is_right=is_right)
    client.sent.append((attempt, question, answers))
    if attempt.revocations != attempt.person.revocations:
        world.reached["an answer after a revocation"] += 1
    _note_outcome(world, client, attempt, _send(world, client, attempt, question, answers))


def cancel(world, client):
    world.say(f"{client} cancels its login")
    with world.request(client):
        client.cancel(client.question)
    # It keeps the question, and so may yet try to answer it.
    client.attempt.has_ended = True
    world.reached["a login is cancelled"] += 1


def go_on(world, client):
    """Do something about the question that this client has been asked."""
    attempt, question, roll = client.attempt, client.question, world.dice.random()
    if question.alternatives and roll < 0.25:
        name = world.dice.choice(question.alternatives)
        world.say(f"{client} switches to {name}")
        with world.request(client, attempt):
            following = client.choose(question, name)
        world.reached["a switch to another factor"] += bool(following)
        _note_outcome(world, client, attempt, following)
    elif roll > 0.96:
        cancel(world, client)
    elif roll > (0.93 if client.has_factors else 0.75):
        world.say(f"{client} walks away")
        client.question = None
        world.reached["a login is abandoned"] += 1
    else:
        if client.has_cookies and question.kind not in ("push", "redirect"):
            client.clicks_twice = world.chance(0.2)
            world.reached["a form is clicked twice"] += client.clicks_twice
        answer(world, client, is_right=world.chance(0.8))


def answer_again(world, client):
    """Send an earlier answer once more, as from an old tab."""
    attempt, question, answers = world.dice.choice(client.sent[-3:])
    # A browser sends it with the ticket that it has now.
    attempt = client.attempt if client.has_cookies else attempt
    world.say(f"{client} sends its answer to {question.kind} again")
    if "new_password" in answers:
        attempt.new_password = answers["new_password"]
    following = _send(world, client, attempt, question, answers)
    if following and attempt is client.attempt:
        _note_outcome(world, client, attempt, following)
    world.reached["an answer is sent again"] += 1


def answer_all(world, client):
    for _ in range(5):
        if client.question:
            answer(world, client, is_right=True)


def sign_in_for_one_request(world, client, person=None):
    """Basic, or `session=False`."""
    person = person or pick_person(world, client)
    password = pick_password(world, person)
    attempt = world.model.attempt(person, password, client)
    attempt.is_trusted, identity, session = False, None, None
    world.say(f"{client} sends the password of {person} for one request; fault: {attempt.fault}")
    plan_trouble(world)
    if client.has_cookies:
        with world.request(client):
            identity = client.without_cookies(auth=(person.name, password))
    else:
        given = pick_code(world, client, person, world.dice.choice(["pin", "app"]), is_right=True)
        attempt.note_code(given)
        credentials = loginmod.PasswordCredentials(person.name, password, given)
        with world.request(client), contextlib.suppress(loginmod.LoginError):
            session = world.nodes.any().manager.login(credentials, client.client, session=False)
            identity = session.identity
    if identity:
        world.model.admit(attempt, identity)
        world.reached["a login by Basic" if client.has_cookies else "a login with no session"] += 1
    return session and (session, SessionGrant(person))
