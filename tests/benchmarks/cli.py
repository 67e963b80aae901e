"""How long a command takes, from start to exit."""

import subprocess
import sys

from tests.benchmarks.measure import compare, costs

PROGRAMS = ["import loginmod", "from loginmod import LoginModule", "from loginmod import load"]
TARGETS = {"import loginmod": 8.5, "loginmod --version": 4.5}


def run(folder):
    # Other parts leave a users.db in the shared folder.
    (folder := folder / "cli").mkdir()

    def command(*arguments):
        line = [sys.executable, *arguments]
        return lambda _: subprocess.run(line, cwd=folder, check=True, stdout=subprocess.DEVNULL)

    command("-m", "loginmod", "init")(0)
    lines = ["--version", "check", "users list"]
    ours = (command("-m", "loginmod", *line.split()) for line in lines)
    programs = (command("-c", program) for program in PROGRAMS)
    bare, *times = compare(command("-c", "pass"), *programs, *ours, calls=1)
    names = [*PROGRAMS, *(f"loginmod {line}" for line in lines)]
    for name, seconds in zip(names, times, strict=True):
        yield costs(f"`{name}`", seconds, "bare Python", bare, TARGETS.get(name))
