"""`loginmod import`."""

from pathlib import Path

import attrs
import click

from loginmod.cli.common import REFUSED, show
from loginmod.cli.options import common_options, setting


@click.command("import")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--strict", is_flag=True, help="Exit with 1 if a module could not be translated.")
@common_options
def import_command(file: Path, strict: bool) -> None:
    """Turn a JAAS, JBoss, WildFly or Karaf configuration into YAML, on standard output."""
    # Imported here, so that the other commands start without loading the importer.
    from loginmod.importer.translate import translate

    translation = translate(file, setting("domain"))
    show(attrs.asdict(translation), translation.yaml.rstrip("\n"))
    for warning in translation.warnings:
        click.echo(f"warning: {warning}", err=True)
    for name, meaning in translation.variables.items():
        click.echo(f"set {name}: {meaning}", err=True)
    if strict and translation.untranslated:
        raise click.exceptions.Exit(REFUSED)
