"""`make bench`, or `make bench ONLY=sql` for one part."""

import importlib
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import django_site

PARTS = [
    "sql", "ldap", "jdk", "manager", "form", "web",
    "hashing", "servers", "scale", "sessions", "production", "cli",
]  # fmt: skip

rows = [("What", "loginmod", "Compared with", "Ratio", "Target")]
with tempfile.TemporaryDirectory() as folder:
    django_site.set_up(Path(folder))
    for part in sys.argv[1:] or PARTS:
        for result in importlib.import_module(f"tests.benchmarks.{part}").run(Path(folder)):
            verdict = {None: "", True: ": met", False: ": MISSED"}[result.met]
            rows.append((*result[:4], result.target + verdict))
            print(f"{part}:", *rows[-1], sep="  ", file=sys.stderr)
rows.insert(1, ("---",) * 5)
widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
for row in rows:
    print(f"| {' | '.join(map(str.ljust, row, widths))} |")
