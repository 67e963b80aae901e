"""An SQL login at ten times the users, and at ten times a user's groups."""

import contextlib

import loginmod
from tests.benchmarks.measure import compare, costs, one_cpu
from tests.support import cheap_hash, login

CONFIG = """
directories:
  local: {type: sql, url: "sqlite:///%s.db", upgrade_hashes: false}
domains:
  main: {modules: [password]}
"""
CALLS = 1000


def logins(resources, folder, users, groups):
    (file := folder / "scale.yaml").write_text(CONFIG % f"scale-{users}-{groups}")
    security = resources.enter_context(loginmod.load(file))
    table = security.directory("local").users
    for n in range(users):
        names = (f"group{(n + k) % (users // 20)}" for k in range(groups))
        table.add(f"user{n}", None, list(map(loginmod.Membership.parse, names)))
        table.replace_hash(f"user{n}", "", cheap_hash("secret"))

    def call(n):
        assert len(login(security, f"user{n * users // CALLS}").roles) == groups

    return call


def run(folder):
    with one_cpu(), contextlib.ExitStack() as resources:
        sizes = (1000, 3), (10_000, 3), (1000, 30)
        base, users, groups = compare(*(logins(resources, folder, *s) for s in sizes), calls=CALLS)
    yield costs("SQL login, 10,000 users in 500 groups", users, "1,000 in 50", base)
    yield costs("SQL login, a user with 30 groups", groups, "with 3", base)
