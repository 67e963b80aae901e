"""Before 3.11.5, Python mismatches a group that is repeated with `*+` or `++`.

It keeps the text that a failed repetition consumed, so `(?:ab?c)*+` matches "a". Debian 12 has
3.11.2. An atomic group, as in `(?>ab?c)*+`, means the same and is matched correctly.
"""

import ast
import contextlib
import re
from re import _parser

from tests.support import ROOT


def texts_in(file):
    for node in ast.walk(ast.parse(file.read_text())):
        parts = node.values if isinstance(node, ast.JoinedStr) else [node]
        texts = (part.value if isinstance(part, ast.Constant) else "x" for part in parts)
        yield "".join(text for text in texts if isinstance(text, str))


def is_affected(parsed):
    if not isinstance(parsed, _parser.SubPattern | tuple | list):
        return False
    if isinstance(parsed, tuple) and parsed[0] is _parser.POSSESSIVE_REPEAT:
        body = [operation for operation, _ in parsed[1][2]]
        safe = _parser.ATOMIC_GROUP, _parser.IN, _parser.LITERAL, _parser.NOT_LITERAL, _parser.ANY
        if len(body) > 1 or body[0] not in safe:
            return True
    return any(map(is_affected, parsed))


def test_the_rule_sees_such_a_group():
    patterns = "(x(?:ab?c)*+)", "(?:ab|c)++", "(?>ab?c)*+", "[ab]++"
    assert [is_affected(_parser.parse(each)) for each in patterns] == [True, True, False, False]


def test_every_group_that_is_repeated_possessively_is_atomic():
    affected = []
    for file in (ROOT / "loginmod").rglob("*.py"):
        for text in filter(re.compile(r"[^(]\)([*+?]|\{[\d,]+\})\+").search, texts_in(file)):
            # Not every such text is a pattern.
            with contextlib.suppress(re.error):
                affected += [f"{file.name}: {text}"] * is_affected(_parser.parse(text))
    assert affected == []
