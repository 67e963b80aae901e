"""One run: its nodes, its model, its clients, and the checks that follow each request."""

import contextlib
import random
import time

import yaml

from tests.support import enrol
from tests.two_nodes.clients import Browser, Program
from tests.two_nodes.configurations import AWAY, OFFICE, OWN_FACTORS, Configuration
from tests.two_nodes.model import App, Attempt, Model, Person, check_calls
from tests.two_nodes.modules import outside
from tests.two_nodes.nodes import Nodes

NAMES = ["ann", "bob", "sam"]


class World:
    def __init__(self, seed, file, databases, store, clock):
        outside.__init__()
        self.seed, self.dice, self._clock = seed, random.Random(seed), clock
        # Begin with a new code of the apps, whatever the real time is.
        self._time = time.time() // 30 * 30
        self.wait(30)
        self.configuration = Configuration.chosen(seed, self.dice)
        file.write_text(yaml.safe_dump(self.configuration.as_mapping(databases, store)))
        self.nodes = Nodes(file, databases["local"], self.dice)
        self.model = Model(self.configuration)
        self.reached = self.model.reached
        self.history = []
        #: The grants that any client may present, and the host's own table of users.
        self.api_tokens, self.links, self.bindings, self.host_rows = [], [], [], {}
        self.programs = [
            Program("a program", f"{OFFICE}1", self.nodes, "ann"),
            Program("another program", f"{AWAY}2", self.nodes, "bob"),
            Program("a program with no device", f"{AWAY}3", self.nodes, None, has_factors=False),
        ]
        self.browsers = [
            Browser("ann's browser", f"{AWAY}4", self.nodes, "ann"),
            Browser("bob's browser", f"{AWAY}5", self.nodes, "bob"),
            Browser("the office's browser", f"{OFFICE}6", self.nodes, "sam"),
            Browser("a browser with no device", f"{OFFICE}7", self.nodes, None, has_factors=False),
        ]
        self.clients = self.programs + self.browsers

    def populate(self):
        self.give_app(self.add_person("sam", "local"))
        for name, home in ("ann", "local"), ("bob", "company"), ("sam", "company"):
            person = self.add_person(name, home)
            if self.chance(0.4):
                self.give_app(person)

    def wait(self, seconds):
        """Real time counts towards this, so that a seed runs alike on a slow machine."""
        self._time += seconds
        self._clock(max(0, self._time - time.time()))

    def chance(self, probability):
        return self.dice.random() < probability

    def say(self, text):
        self.history.append(text)

    def new_password(self):
        return "".join(self.dice.choices("bcdfghjkmpqvwxz", k=16))

    def add_person(self, name, home):
        number = len(self.model.people)
        person = Person(
            role=f"person-{number}",
            name=name,
            home=home,
            password=self.new_password(),
            pin=str(1000 + number),
            is_admin=self.chance(0.7),
            own_factors=set(self.dice.sample(OWN_FACTORS, self.dice.choice([0, 0, 1, 2, 3]))),
        )
        self.say(f"{person} is added, with {sorted(person.own_factors)}, {person.is_admin=}")
        self.model.people.append(person)
        outside.people[person.role] = person
        self.users(home).add(name, person.password, [person.role, *["admins"] * person.is_admin])
        return person

    def give_app(self, person):
        self.say(f"{person} is given an app")
        identity = self.nodes.directory(person.home).require(person.name)
        person.app = App(enrol(self.nodes.any().security, identity), is_final=True)

    def users(self, directory):
        return self.nodes.any().security.users(directory)

    @contextlib.contextmanager
    def request(self, client, attempt=None):
        """Wrap what a client does. Afterwards the model must account for all that has changed."""
        self.model.now = time.time()
        yield
        outside.trouble = None
        if isinstance(attempt, Attempt):
            self._note_new_password(attempt)
            self.model.note_apps(self.nodes.stored_apps(), attempt, attempt.new_app)
        if client.session and client.has_cookies:
            client.session.note_use()
        for session in self.nodes.any().manager.sessions():
            if session.key not in self.model.sessions:
                self.model.start_session(session, client, attempt)
        if attempt:
            attempt.note_use()

    def _note_new_password(self, attempt):
        person, password = attempt.person, attempt.new_password
        if password not in (None, person.password) and self.nodes.has_password(person, password):
            self.model.check_may_change(attempt, "the password")
            person.set_password(password)
            attempt.revocations, attempt.must_change = person.revocations, False
            self.reached["an expired password is changed"] += 1

    def check(self, *, is_final=False):
        self.model.now = time.time()
        live = self.nodes.any().manager.sessions()
        self.model.check_sessions(live)
        self.model.note_apps(self.nodes.stored_apps(), None, None)
        check_calls(live, is_final=is_final)
