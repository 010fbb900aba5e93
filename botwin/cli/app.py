"""The commands and their options. Each imports what it needs, so that ``--help`` is quick."""

import atexit
import gc
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from botwin.cli import asking
from botwin.cli.options import (
    BatchSize,
    Budget,
    Criterion,
    Data,
    File,
    Json,
    Scheduler,
    Seed,
    State,
    Unit,
    Workers,
)
from botwin.cli.output import Exit, command
from botwin.errors import DataError, SettingError
from botwin.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class Demo(StrEnum):
    """The streams that ``botwin demo`` can run."""

    wind = "wind"
    sine = "sine"


class Format(StrEnum):
    """The formats that ``botwin export`` can write."""

    csv = "csv"
    xlsx = "xlsx"
    parquet = "parquet"


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"botwin {__version__}")
        raise typer.Exit


@app.callback(
    epilog="Exit status: 0 done; 2 a mistake in the command, the file or the data; "
    "3 the simulator keeps failing; 4 the saved state cannot be used; 10 a new alarm, with "
    "--fail-on-alarm; 11 the twin is not being fed; 130 interrupted."
)
def _root(
    version: Annotated[
        bool, Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Keep a digital twin true to the system that it mirrors."""


@app.command()
def init(
    folder: Annotated[Path, Argument(help="Where to write.")] = Path(),
    json: Json = False,
    deck: Annotated[
        bool, Option("--deck", help="Start from a program that reads an input deck.")
    ] = False,
    fmu: Annotated[
        Path | None, Option(metavar="FILE", help="Draft the twin file for this FMU.")
    ] = None,
) -> None:
    """Write a working twin file, simulator and data to start from."""
    with command(json) as output:
        from botwin.cli import starters

        if deck and fmu:
            raise SettingError("Give --deck or --fmu, not both.")
        names = starters.write_starter(folder, starters.files(folder, deck=deck, fmu=fmu))
        then = "Check its ranges and names, add your data.csv, and" if fmu else "From there,"
        output.say(f"Wrote {', '.join(names)} in {folder.absolute()}. {then} try:")
        output.say("  botwin check twin.toml data.csv\n  botwin run twin.toml data.csv")
        output.result({"files": [str(folder / name) for name in names]})


@app.command()
def check(
    file: File,
    data: Annotated[Path | None, Argument(metavar="[DATA]", help="Measurements to check.")] = None,
    plot: Annotated[
        Path | None, Option(help="Where to draw the run. By default, check.png.")
    ] = None,
    scheduler: Scheduler = None,
    json: Json = False,
) -> None:
    """Check the twin file and the data, and draw one run over the measurements."""
    with command(json) as output:
        from botwin.cli.project import Project

        project = Project(file, output)
        from botwin.cli.check import check
        from botwin.data.unusable import RowError

        with project.workers(None, scheduler) as workers:
            try:
                check(project, data, workers, output, plot)
            except RowError as error:
                raise DataError(
                    f"{error} (`botwin run` sets such rows aside, and goes on.)"
                ) from None


@app.command()
def calibrate(
    file: File,
    data: Data,
    budget: Budget = None,
    seed: Seed = None,
    criterion: Criterion = None,
    workers: Workers = None,
    batch_size: BatchSize = None,
    scheduler: Scheduler = None,
    state: State = None,
    json: Json = False,
) -> None:
    """Estimate the parameters from all the rows of a file."""
    with command(json) as output:
        from botwin.cli.project import Project

        project = Project(file, output)
        table = project.table(data)
        path = project.state(state) if state or project.file.calibration.state else None
        from botwin.cli.calibrating import calibrate

        given = {"budget": budget, "seed": seed, "criterion": criterion, "batch_size": batch_size}
        with project.workers(workers, scheduler) as pool:
            values = calibrate(project, table, path, pool, output, given)
        output.result(values)


@app.command()
def run(
    file: File,
    data: Data,
    budget: Budget = None,
    seed: Seed = None,
    criterion: Criterion = None,
    workers: Workers = None,
    batch_size: BatchSize = None,
    scheduler: Scheduler = None,
    state: State = None,
    follow: Annotated[
        bool, Option("--follow", help="Keep watching the file, until Ctrl-C.")
    ] = False,
    interval: Annotated[
        float, Option(min=0.05, help="Seconds between looks, with --follow.")
    ] = 2.0,
    final: Annotated[
        bool, Option("--final", help="The file is complete: take its last rows too.")
    ] = False,
    hold_last: Annotated[
        bool, Option("--hold-last", help="Take a batch only once a later one has begun.")
    ] = False,
    fail_on_alarm: Annotated[
        bool, Option("--fail-on-alarm", help="Exit with 10 after a new alarm.")
    ] = False,
    json: Json = False,
) -> None:
    """Update the twin with the rows that it has not seen, and set aside any that it cannot use."""
    atexit.register(gc.freeze)  # as for status
    with command(json) as output:
        if final and (follow or hold_last):
            raise SettingError(
                "--final says that the file is complete, so it cannot go with --follow or "
                "--hold-last."
            )
        from botwin.cli.project import Project

        project = Project(file, output)
        from botwin.cli.fleet_run import FleetReader
        from botwin.cli.run import Reader

        given = {"budget": budget, "seed": seed, "criterion": criterion, "batch_size": batch_size}
        kind = Reader if project.unit is None else FleetReader
        reader = kind(project, project.state(state), data, output, given)
        if follow:
            with project.workers(workers, scheduler) as pool:
                reader.follow(pool, interval, hold_last=hold_last)
        elif not (
            isinstance(reader, Reader) and reader.finds_nothing(final=final, hold_last=hold_last)
        ):
            with project.workers(workers, scheduler) as pool:
                reader.catch_up(pool, final=final, hold_last=hold_last)
        if fail_on_alarm and reader.counts["new_alarms"]:
            raise typer.Exit(Exit.ALARM)
        if reader.unfed and not follow:
            raise typer.Exit(Exit.NOT_FED)


@app.command()
def rewind(
    file: File,
    time: Annotated[
        str | None,
        Argument(
            metavar="[TIME]", help="The first batch that reaches it is dropped, and the rest."
        ),
    ] = None,
    steps: Annotated[
        int | None, Option(min=0, help="In place of a time, how many batches to keep.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    state: State = None,
    unit: Unit = None,
    json: Json = False,
) -> None:
    """Return the twin to an earlier time, so that run takes the rows since then again."""
    with command(json) as output:
        from botwin.cli.project import Project

        project = Project(file, output)
        from botwin.cli.rewind import rewind

        with project.workers(workers, scheduler) as pool:
            rewind(project, project.state(state, unit), pool, time, steps, output)


@app.command()
def predict(
    file: File,
    inputs: Annotated[Path | None, Argument(metavar="[INPUTS]", help="A table of inputs.")] = None,
    state: State = None,
    unit: Unit = None,
    out: Annotated[
        Path | None, Option("--output", help="Write this .csv, .xlsx or .parquet file.")
    ] = None,
    json: Json = False,
) -> None:
    """Forecast the measurements at some inputs, from the saved state."""
    with command(json) as output:
        from botwin.cli.project import Project

        project = Project(file, output)
        if inputs is None and project.problem.inputs.dim:
            raise SettingError("Name a file with a column for each input.")
        table = None if inputs is None else project.table(inputs, outputs=False)
        from botwin.cli.export import inert, write_table
        from botwin.cli.saved import Saved

        saved = Saved(project.problem, project.state(state, unit), project.model).model()
        forecast = saved.predict(table) if table is None else table.join(saved.predict(table))
        if out is not None:
            write_table(forecast, out)
        output.say(
            f"Wrote {out}."
            if out
            else inert(forecast).to_csv(index=False, lineterminator="\n").rstrip()
        )
        output.result({"estimate": saved.estimate, "predictions": forecast.to_dict("records")})


for _question in asking.COMMANDS:
    app.command()(_question)


@app.command()
def status(file: File, state: State = None, unit: Unit = None, json: Json = False) -> None:
    """Say where the saved twin or calibration stands."""
    atexit.register(gc.freeze)  # skips the last collection, which is a fifth of the time
    with command(json) as output:
        from botwin.cli.project import Project

        project = Project(file, output)
        from botwin.cli.summaries import summarise_saved

        output.result(summarise_saved(project, project.state(state, unit), output))


@app.command()
def export(
    file: File,
    folder: Annotated[Path, Argument(help="Where to write.")] = Path("export"),
    state: State = None,
    unit: Unit = None,
    kind: Annotated[Format, Option("--format", help="The files' format.")] = Format.csv,
    json: Json = False,
) -> None:
    """Write the saved runs and results as tables."""
    with command(json) as output:
        from botwin.cli.project import Project

        project = Project(file, output)
        from botwin.cli.export import saved_tables, write_table

        tables = saved_tables(project, project.state(state, unit))
        folder.mkdir(parents=True, exist_ok=True)
        paths = {name: folder / f"{name}.{kind}" for name in tables}
        for name, path in paths.items():
            write_table(tables[name](), path)
            output.say(f"Wrote {path}.")
        output.result({"files": [str(path) for path in paths.values()]})


@app.command()
def report(
    file: File,
    state: State = None,
    unit: Unit = None,
    study: Annotated[
        Path | None, Option(metavar="DIR", help="The folder of a study, to add its shares.")
    ] = None,
    out: Annotated[Path, Option("--output", help="The file to write.")] = Path("report.html"),
    json: Json = False,
) -> None:
    """Write one HTML file about the saved twin or calibration."""
    with command(json) as output:
        from botwin.cli.project import Project

        project = Project(file, output)
        from botwin.cli.reporting import report

        values = report(project, project.state(state, unit), unit, study, out, output)
        output.say(f"Wrote {out}.")
        output.result(values | {"files": [str(out)]})


@app.command()
def demo(
    name: Annotated[Demo, Argument(help="Real turbine data, or the paper's stream.")] = Demo.wind,
    figure: Annotated[
        Path | None, Option(help="Where to save it.  [default: botwin-NAME.png]")
    ] = None,
    seed: Annotated[int, Option(min=0, help="The random seed.")] = 0,
) -> None:
    """Watch a twin find the changes in a stream, and get its figure and report."""
    with command() as output:
        from botwin.cli.demo import run_demo

        run_demo(name.value, figure or Path(f"botwin-{name.value}.png"), seed, output)


def main() -> None:
    """Run the command line."""
    app(prog_name="botwin")
