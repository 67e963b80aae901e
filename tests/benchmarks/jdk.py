"""The JDK's own `LdapLoginModule`. It searches and binds, but cannot look up groups."""

import contextlib
import shutil
import subprocess
from pathlib import Path

from tests.benchmarks.ldap import ours, server_of
from tests.benchmarks.measure import Result, compare, faster, one_cpu
from tests.servers.ldap import PEOPLE

#: Logins before the first that is timed, so that the JIT compiler has done its work.
WARM_UP = 5000
CALLS = 100


@contextlib.contextmanager
def java_logins(url, ca_file):
    source = Path(__file__).with_name("LdapLogins.java")
    command = ["java", source, f"{url}/{PEOPLE}", ca_file]
    with subprocess.Popen(command, stdin=-1, stdout=-1, text=True) as java:

        def log_in(count):
            print(count, file=java.stdin, flush=True)
            assert java.stdout.readline() == "done\n"

        log_in(WARM_UP)
        yield log_in


def run(folder):
    if not shutil.which("javac"):
        yield Result("The JDK's LdapLoginModule", "no JDK is installed")
        return
    with one_cpu(), server_of(1000) as server, contextlib.ExitStack() as resources:
        for label, url in (("LDAPS", server.tls_url), ("plain LDAP", server.url)):
            yield against_java(label, ours(resources, folder, server, 5, urls=url), server, url)


def against_java(label, login, server, url):
    with java_logins(url, server.ca_file) as log_in:
        mine, java = compare(
            lambda _: [login(n) for n in range(CALLS)], lambda _: log_in(CALLS), calls=1
        )
    return faster(f"Login over {label}", mine / CALLS, "JDK, without groups", java / CALLS)
