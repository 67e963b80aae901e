"""A pytest plugin that marks the tests which need a server, and keeps each server on one worker.

A test needs a server if it names a subclass of `External`: in one of its fixtures, in a parameter
or in its own body. Where `request.getfixturevalue` is used, a parameter may name the fixture.
"""

import inspect

import pytest

from tests.servers.process import External


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="run only the tests that need no server or browser"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "server: needs a server or a browser; set automatically")
    External.forbidden = config.getoption("quick")


# It goes first, because `-m` and xdist read the marks in this same hook.
@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        scopes = server_scopes(item)
        if scopes:
            item.add_marker("server")
        # Each worker has its own fixtures, so the tests that share a server go to the same one.
        group = "shared-servers" if "session" in scopes else item.nodeid.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(group))
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("server")])
        items[:] = [item for item in items if not item.get_closest_marker("server")]


def server_scopes(item):
    """How long each server of a test lasts: "function", "module" or "session"."""
    parameters = [*_flattened(item.callspec.params.values())] if hasattr(item, "callspec") else []
    fixtures = [*_fixtures(item, item.fixturenames)]
    functions = [item.function, *(fixture.func for fixture in fixtures)]
    if any("getfixturevalue" in _names_in(function) for function in functions):
        fixtures += _fixtures(item, [name for name in parameters if isinstance(name, str)])
    scopes = {fixture.scope for fixture in fixtures if _names_a_server(fixture.func)}
    if _names_a_server(item.function) or any(map(_is_server, parameters)):
        scopes.add("function")
    return scopes


def _flattened(values):
    for value in values:
        yield from value if isinstance(value, tuple) else [value]


def _fixtures(item, names):
    """The fixtures of these names, and all that they use."""
    for name in names:
        # pytest has no public way to look a fixture up before it runs.
        for fixture in item.session._fixturemanager.getfixturedefs(name, item) or ():
            yield fixture
            yield from _fixtures(item, set(fixture.argnames) - {*names})


def _names_a_server(function):
    return any(_is_server(function.__globals__.get(name)) for name in _names_in(function))


def _names_in(function):
    """The globals and attributes that a function uses, also in the functions inside it."""
    codes = [function.__code__]
    for code in codes:
        yield from code.co_names
        codes += filter(inspect.iscode, code.co_consts)


def _is_server(value):
    # isinstance() would wake a lazy object, such as Django's settings.
    return issubclass(type(value), type) and issubclass(value, External)
