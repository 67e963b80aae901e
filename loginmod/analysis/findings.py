"""The problems that `check` reports."""

import re

import attrs

from loginmod.config.silences import NEW_FINDINGS, SEVERITIES, Severity
from loginmod.formats.node import Node
from loginmod.model.edition import Edition


@attrs.frozen
class Finding:
    """One problem that `check` found in a configuration."""

    id: str
    """The kind of problem, such as `no-way-in`. This is the name to list under `silence`."""
    severity: Severity
    """How serious the problem is: `error`, `warning` or `note`."""
    domain: str | None
    """The domain's name, or None if the problem is not in one domain (in a directory, say)."""
    message: str
    """What is wrong."""
    fix: str
    """How to correct it."""
    line: int
    """The line number in the configuration file."""
    place: str
    """The path of the setting in the YAML, such as `domains.portal.modules[1]`."""


def finding(id: str, node: Node, message: str, fix: str, domain: str | None = None) -> Finding:
    return Finding(id, SEVERITIES[id], domain, message, fix, (node.key or node.raw).line, node.path)


def key_of(node: Node) -> str:
    """Return the key of a value, or of the list that the value is in, in lower case."""
    key = node.key.value if node.key else re.sub(r"(\[\d+\])+$", "", node.path).rpartition(".")[2]
    return str(key).lower()


def rated(found: Finding, edition: Edition) -> Finding:
    """Make a finding a note if the file's edition is older than that kind of finding."""
    is_rated = edition.rates_new_findings or found.id not in NEW_FINDINGS
    return found if is_rated else attrs.evolve(found, severity="note")
