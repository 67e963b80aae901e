"""How long a command takes, from start to exit."""

import subprocess
import sys

from tests.benchmarks.measure import compare, costs


def run(folder):
    def command(*arguments):
        line = [sys.executable, *arguments]
        return lambda _: subprocess.run(line, cwd=folder, check=True, stdout=subprocess.DEVNULL)

    command("-m", "loginmod", "init")(0)
    lines = ["--version", "check", "users list"]
    ours = (command("-m", "loginmod", *line.split()) for line in lines)
    bare, *times = compare(command("-c", "pass"), *ours, calls=1)
    for line, seconds in zip(lines, times, strict=True):
        yield costs(f"`loginmod {line}`", seconds, "bare Python", bare)
