"""A login with three groups against 1,000 users in SQLite."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import argon2
from django.contrib.auth import authenticate
from django.contrib.auth.hashers import make_password
from django.contrib.auth.models import Group, User
from django.db import transaction

import loginmod
from tests.benchmarks.measure import compare, costs, faster
from tests.support import login

USERS = 1000
CONFIG = """
directories:
  local: {type: sql, url: "sqlite:///users.db", upgrade_hashes: false}
  django:
    type: sql
    url: sqlite:///django.db
    password_query: >
      SELECT username, password, is_active AS enabled FROM auth_user WHERE username = :username
    groups_query: >
      SELECT g.name FROM auth_group g JOIN auth_user_groups m ON m.group_id = g.id
      JOIN auth_user u ON u.id = m.user_id WHERE u.username = :user_id
domains:
  main: {directory: local, modules: [password]}
  existing: {directory: django, modules: [password]}
"""


def fill(users):
    groups = [Group.objects.create(name=f"group{n}") for n in range(50)]
    for n in range(USERS):
        stored, own = make_password("secret"), [groups[(n + k) % 50] for k in range(3)]
        User.objects.create(username=f"user{n}", password=stored).groups.set(own)
        users.add(f"user{n}", None, [loginmod.Membership.parse(group.name) for group in own])
        users.replace_hash(f"user{n}", "", stored)


def run(folder):
    (folder / "sql.yaml").write_text(CONFIG)
    with loginmod.load(folder / "sql.yaml") as security:
        users = security.directory("local").users
        with transaction.atomic():
            fill(users)

        def ours(n, domain="main"):
            assert len(login(security, f"user{n}", domain=domain).roles) == 3

        def django(n):
            user = authenticate(username=f"user{n}", password="secret")
            assert len(list(user.groups.values_list("name", flat=True))) == 3

        mine, queried, theirs = compare(ours, lambda n: ours(n, "existing"), django, calls=USERS)
        yield faster("SQL login, salted MD5", mine, "Django", theirs, at_least=3)
        yield faster("The same, on Django's own tables", queried, "Django", theirs, at_least=3)

        users.add("strong", "secret")
        stored = users.get("strong").password_hash

        def unknown(_):
            with contextlib.suppress(loginmod.BadCredentialsError):
                login(security, "nobody")

        mine, bare, stranger = compare(
            lambda _: login(security, "strong"),
            lambda _: argon2.PasswordHasher().verify(stored, "secret"),
            unknown,
            calls=1,
            rounds=101,
        )
        yield costs("SQL login, argon2id", mine, "bare hash", bare, at_most=1.05)
        yield costs("Unknown user, argon2id", stranger, "known user", mine)

        # Our own hashes use four lanes, so one login fills a small machine. One lane shows
        # whether logins wait for each other.
        users.replace_hash("strong", stored, argon2.PasswordHasher(parallelism=1).hash("secret"))
        with ThreadPoolExecutor(2) as pool:
            together, in_turn = compare(
                lambda _: list(pool.map(lambda _: login(security, "strong"), range(4))),
                lambda _: [login(security, "strong") for _ in range(4)],
                calls=1,
                rounds=5,
            )
        yield faster("One-lane argon2id, 2 threads", together / 4, "1 thread", in_turn / 4)
