"""Groups and named stacks in the file."""

import textwrap

import pytest

import loginmod
from tests.support import login

HEAD = "directories: {people: {type: 'tests.support:People'}}\n"
TOTP = "{module: totp, options: {url: 'sqlite:///totp.db'}}"


def file(modules, more=""):
    return f"{HEAD}{textwrap.dedent(more)}\ndomains:\n  main:\n    modules: {modules}\n"


@pytest.mark.parametrize(
    ("modules", "message"),
    [
        ("[{module: password, stack: [trusted]}]", "only one of the keys"),
        ("[{oneof: [password]}]", "unknown key 'oneof'.*one_of"),
        ("[{stack: [password], options: {}}]", "unknown key 'options'"),
        ("[{stack: []}]", "at least one enabled entry"),
        ("[{one_of: [{module: password, enabled: false}]}]", "at least one enabled entry"),
        ("[{one_of: password}]", "expected a list"),
        ("[{stack: nowhere}]", "unknown stack 'nowhere'"),
        ("[{one_of: [{module: password, flag: required}]}]", r"one_of\[0\].flag: .* has no flag"),
        (f"[{{one_of: [password, {TOTP}]}}]", r"one_of\[1\]: .*of one kind"),
        ("[password, {one_of: [custom-membership]}]", "cannot be in a one_of"),
        (f"[password, {{one_of: [{{stack: [{TOTP}, {TOTP}]}}]}}]", "cannot be in a one_of"),
        ("[password, {one_of: ['tests.policies.test_credential_change:Pin']}]", "is_enrolled"),
        ("[{stack: [{module: password, silence: [nothing]}]}]", "unknown finding"),
    ],
)
def test_a_mistake_is_named_with_its_line(load, modules, message):
    with pytest.raises(loginmod.ConfigError, match=message) as caught:
        load(file(modules))
    assert caught.value.line == 5


@pytest.mark.parametrize("modules", ["[{stack: a}]", "[password]"])
def test_a_cycle_is_named_even_if_nothing_uses_it(load, modules):
    stacks = "stacks: {a: [{stack: b}], b: [password, {one_of: [{stack: a}]}]}"
    with pytest.raises(loginmod.ConfigError, match="cycle: a -> b -> a"):
        load(file(modules, stacks))


def test_depth_and_size_have_limits(load):
    def nested(depth):
        return "[{stack: " * depth + "[password]" + "}]" * depth

    assert login(load(file(nested(8))))
    with pytest.raises(loginmod.ConfigError, match="limit of 8 levels"):
        load(file(nested(9)))
    # Each stack uses the next fifty times.
    levels = "".join(f"  s{n}: [{f'{{stack: s{n + 1}}}, ' * 50}]\n" for n in range(6))
    with pytest.raises(loginmod.ConfigError, match="limit of 100 groups"):
        load(file("[{stack: s0}]", f"stacks:\n{levels}  s6: [password]"))
    with pytest.raises(loginmod.ConfigError, match="limit of 100 modules"):
        load(file("[{stack: a}, {stack: a}]", f"stacks: {{a: [{'password, ' * 51}]}}"))


def test_a_disabled_group_is_not_read(load):
    off = "{stack: nowhere, enabled: false}, {one_of: ['no.such:Module'], enabled: 'no'}"
    assert login(load(file(f"[password, {off}]")))


def test_keys_that_start_with_x_hold_anchors(load):
    more = "x-sign-in: &sign-in {One_Of: [password, trusted]}\nX-Note: ['${UNSET}']"
    assert login(load(file("[*sign-in]", more)))


def test_an_error_in_a_named_stack_has_its_own_line_and_the_domain(load):
    with pytest.raises(loginmod.ConfigError, match=r"main.modules\[0\].stacks.a\[0\]") as caught:
        load(file("[{stack: a}]", "stacks: {a: [pasword]}"))
    assert caught.value.line == 2
