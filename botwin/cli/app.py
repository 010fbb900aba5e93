"""The commands and their options. Each imports what it needs, so that ``--help`` is quick."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from botwin import __version__
from botwin.problem.errors import BotwinError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


class Demo(StrEnum):
    """The streams that ``botwin demo`` can run."""

    wind = "wind"
    sine = "sine"


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"botwin {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Keep a digital twin true to the system that it mirrors."""


@app.command()
def demo(
    name: Annotated[
        Demo, typer.Argument(help="Real turbine data, or the paper's stream.")
    ] = Demo.wind,
    figure: Annotated[
        Path | None, typer.Option(help="Where to save the figure.", show_default="botwin-NAME.png")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The random seed.")] = 0,
) -> None:
    """Watch a twin find the changes in a stream of measurements."""
    from botwin.cli.demo import run_demo

    run_demo(name.value, figure or Path(f"botwin-{name.value}.png"), seed)


def main() -> None:
    """Run the command line. A user's mistake gets a message and no traceback."""
    try:
        app(prog_name="botwin")
    except BotwinError as error:
        typer.echo(f"botwin: {error}", err=True)
        raise SystemExit(2) from None
