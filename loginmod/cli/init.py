"""`loginmod init`."""

import importlib.resources
import shlex
from pathlib import Path

import click

from loginmod.cli.common import show
from loginmod.cli.options import DEFAULT_CONFIG, common_options
from loginmod.model.errors import ConfigError


@click.command()
@click.argument("folder", metavar="[DIR]", type=click.Path(path_type=Path), default=".")
@common_options
def init(folder: Path) -> None:
    """Write a working starter configuration."""
    path = folder / DEFAULT_CONFIG
    starter = importlib.resources.files("loginmod.cli").joinpath("starter.yaml").read_bytes()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(starter)
    except OSError as error:
        raise ConfigError(f"nothing was written: {error.strerror}", error.filename) from None
    command = f"loginmod -c {shlex.quote(str(path))}"
    show(
        {"config": str(path)},
        f"Wrote {path}. Next:\n"
        f"  {command} users add NAME --group /platform/users\n"
        f"  {command} login NAME --explain",
    )
