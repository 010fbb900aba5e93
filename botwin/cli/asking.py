"""The options of the commands that ask a question. Their work is in `questions`."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from botwin.cli.options import File, Json, Scheduler, Seed, State, Unit, Workers
from botwin.cli.output import command

if TYPE_CHECKING:
    from botwin.cli.questions import Asker

Budget = Annotated[int | None, Option(min=0, help="The most simulator runs for one question.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw the answer in this file.")]


def quantity(
    file: File,
    names: Annotated[
        list[str] | None, Argument(metavar="[NAME]...", help="By default, all of them.")
    ] = None,
    plot: Plot = None,
    budget: Budget = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    state: State = None,
    unit: Unit = None,
    json: Json = False,
) -> None:
    """Work out the twin file's quantities, and say where their uncertainty comes from."""
    with _asker(file, state, json, budget, seed, workers, scheduler, unit) as asker:
        asker.output.result(asker.quantities(names or (), plot))


def sensitivity(
    file: File,
    data: Annotated[
        Path | None, Argument(metavar="[DATA]", help="The forcing of a problem with a time.")
    ] = None,
    plot: Plot = None,
    budget: Budget = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    state: State = None,
    json: Json = False,
) -> None:
    """Say which inputs and parameters move the outputs. The runs are kept for a calibration."""
    with _asker(file, state, json, budget, seed, workers, scheduler) as asker:
        asker.output.result(asker.sensitivity(data, plot))


def next_measurements(
    file: File,
    candidates: Annotated[
        Path, Argument(help="A table of inputs, and perhaps of their output or their schedule.")
    ],
    count: Annotated[int, Option(min=1, help="How many rows or schedules to choose.")] = 1,
    target: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A quantity, or a parameter.  [default: all the parameters]"),
    ] = None,
    plot: Plot = None,
    budget: Budget = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    state: State = None,
    unit: Unit = None,
    json: Json = False,
) -> None:
    """Choose the measurements that would most narrow a quantity, or the parameters."""
    with _asker(file, state, json, budget, seed, workers, scheduler, unit) as asker:
        asker.output.result(asker.next_measurements(candidates, count, target or (), plot))


def decide(
    file: File,
    objective: Annotated[str, Argument(help="The quantity to maximise.")],
    over: Annotated[
        list[str],
        Option(metavar="NAME=LOW:HIGH", help="A decision and its range. Repeat for more."),
    ],
    minimize: Annotated[bool, Option("--minimize", help="Minimise it instead.")] = False,
    keep: Annotated[
        list[str] | None, Option(metavar="NAME", help="A quantity to keep within its limit.")
    ] = None,
    probability: Annotated[float, Option(help="That with which all those are kept.")] = 0.95,
    cvar: Annotated[
        float | None, Option(metavar="LEVEL", help="At 0.9, judge by the worst tenth of outcomes.")
    ] = None,
    current: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Today's setting, for the gain over it."),
    ] = None,
    inputs: Annotated[
        str | None,
        Option(metavar="FILE:NAME", help="A function of the decisions that returns the table."),
    ] = None,
    plot: Plot = None,
    budget: Budget = None,
    seed: Seed = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    state: State = None,
    unit: Unit = None,
    json: Json = False,
) -> None:
    """Choose the setting that is best for one quantity, and keeps others within their limits."""
    with _asker(file, state, json, budget, seed, workers, scheduler, unit) as asker:
        options = {"maximize": not minimize, "probability": probability, "cvar": cvar}
        found = asker.decide(objective, over, keep or (), current or (), inputs, plot, **options)
        asker.output.result(found)


COMMANDS = quantity, sensitivity, next_measurements, decide


@contextlib.contextmanager
def _asker(
    file: Path,
    state: Path | None,
    json: bool,
    budget: int | None,
    seed: int | None,
    workers: int | None,
    scheduler: str | None,
    unit: str | None = None,
) -> Iterator["Asker"]:
    with command(json) as output:
        from botwin.cli.project import Project

        project = Project(file, output)
        from botwin.cli.questions import Asker

        with project.workers(workers, scheduler) as pool:
            settings = {"budget": budget, "seed": seed, "workers": pool}
            yield Asker(project, project.state(state, unit), output, settings)
