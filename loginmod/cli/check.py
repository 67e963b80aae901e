"""`loginmod check` and `loginmod schema`."""

import json

import attrs
import click

from loginmod.analysis.changes import ways_only_in
from loginmod.analysis.json_schema import json_schema
from loginmod.analysis.report import Report, check
from loginmod.cli.common import REFUSED, UNAVAILABLE, config_path, show
from loginmod.cli.options import common_options, setting
from loginmod.model.errors import ConfigError
from loginmod.model.text import suggest


@click.command("check")
@click.option("--connect", is_flag=True, help="Also try every directory, store and provider.")
@click.option("--deploy", is_flag=True, help="Also find what a production site should not have.")
@click.option(
    "--against",
    metavar="OLD.yaml",
    help="Also list the ways in that differ from those of this file.",
)
@common_options
def check_command(connect: bool, deploy: bool, against: str | None) -> None:
    """List the ways to log in to each domain, and find faults in the configuration."""
    path = config_path()
    report = check(path, connect=connect, deploy=deploy)
    if domain := setting("domain"):
        if domain not in report.ways:
            raise ConfigError(f"unknown domain {domain!r}{suggest(domain, report.ways)}", path)
        findings = [found for found in report.findings if found.domain in (None, domain)]
        report = attrs.evolve(report, ways={domain: report.ways[domain]}, findings=findings)
    data, lines = attrs.asdict(report), _lines(report, path)
    if against is not None:
        old = {name: ways for name, ways in check(against).ways.items() if domain in (None, name)}
        changes = {
            "added": ways_only_in(report.ways, old),
            "removed": ways_only_in(old, report.ways),
        }
        for what, ways in changes.items():
            data[what] = [{"domain": name, "kind": kind, "way": way} for name, kind, way in ways]
            lines += [
                f"{what} way into {name}: {kind} credentials: {way}" for name, kind, way in ways
            ]
        if not any(changes.values()):
            lines.append(f"the ways in are the same as in {against}")
    show(data, "\n".join(lines))
    if not report:
        down = any(found.id == "unreachable" for found in report.findings)
        raise click.exceptions.Exit(UNAVAILABLE if down else REFUSED)


def _lines(report: Report, path: str) -> list[str]:
    lines = []
    for domain, kinds in report.ways.items():
        lines.append(f"ways into {domain}:")
        for kind, ways in kinds.items():
            lines += [f"  {kind} credentials: {way}" for way in ways or ["none"]]
    lines += [f"reached {each.target}" for each in report.connections if not each.failed_step]
    for found in report.findings:
        lines.append(f"{path}:{found.line}: {found.severity}: {found.message} [{found.id}]")
        lines.append(f"  fix: {found.fix}")
    return lines + (["no errors or warnings"] if report else [])


@click.command()
@common_options
def schema() -> None:
    """Print a JSON Schema of the configuration, for editors."""
    click.echo(json.dumps(json_schema(), indent=2))
