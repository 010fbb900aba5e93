"""One run of an FMU through some rows: in this process, or in one of its own if it must be."""

import pickle
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from botwin.problem.ranges import Array
from botwin.simulation.fmu.archive import Archive, folder_of, opened
from botwin.simulation.fmu.cosimulation import CoSimulation, StepIgnoredError
from botwin.simulation.fmu.exchange import ModelExchange
from botwin.simulation.fmu.instance import instantiated
from botwin.simulation.fmu.stepping import Inputs, Plan, Stepper
from botwin.simulation.workers.processes import tail

STEPPERS: dict[str, type[Stepper]] = {
    "co-simulation": CoSimulation,
    "model exchange": ModelExchange,
}


@dataclass(frozen=True)
class Job:
    """A run, in the FMU's own names.

    Attributes:
        file: The FMU's path, and the stamp of its last change.
        folder: Where it was unpacked.
        kind: Which of its interfaces to use.
        rows: ``n x (1 + f)``: the time, and then the ``inputs``.
        parameters: Their values.
        free: Those of them that may differ from the ``state``'s.
        state: What the run before left, if this one goes on from it.
        carried: Whether to return a state.
        short_steps: Whether the FMU heeds the length of a step, as far as is known.
    """

    file: tuple[Path, int]
    folder: str
    kind: str
    step: float | None
    interpolate: bool
    rows: Array
    inputs: list[str]
    outputs: list[str]
    parameters: dict[str, float]
    free: list[str]
    state: dict[str, Any] | None
    carried: bool
    short_steps: bool = True


@dataclass(frozen=True)
class Outcome:
    """A run's ``n x m`` outputs, its state if that is carried, and any doubts about them."""

    outputs: Array
    state: dict[str, Any] | None
    cautions: list[str]


def run(job: Job) -> Outcome:
    """Make a run. If it shows that the FMU ignores a step's length, make it with no short steps."""
    interface = opened(*job.file).interface(job.kind)
    simulate = _simulate_apart if interface.canBeInstantiatedOnlyOncePerProcess else _simulate
    if job.state and not job.state.get("short_steps", True):
        job = replace(job, short_steps=False)
    try:
        return simulate(job)
    except StepIgnoredError:
        return simulate(replace(job, short_steps=False))


def _simulate(job: Job) -> Outcome:
    """Go through the rows, after those that a state has.

    A state has the last row before these. If it could not hold all that the FMU remembers, it has
    the state at the start of that run too, and every row since, which are gone through again.
    """
    archive = opened(*job.file)
    rows, saved = job.rows, {}
    if job.state:
        earlier = np.array(job.state.get("rows", [job.state["row"]]))
        rows = np.vstack([earlier, rows])
        saved = {0: job.state.get("first"), len(earlier) - 1: job.state}
    times = rows[:, 0].tolist()
    inputs = [dict(zip(job.inputs, row, strict=True)) for row in rows[:, 1:].tolist()]
    free = {name: job.parameters[name] for name in job.free}
    plan = Plan(times, job.outputs, job.step, job.carried, job.short_steps)

    outputs = []
    with instantiated(archive, folder_of(archive, job.folder), job.kind) as instance:
        stepper = STEPPERS[job.kind](instance, plan)
        stepper.begin(job.parameters, inputs[0])
        for i, time in enumerate(times):
            if i:
                span = slice(i - 1, i + 1)
                moving = _between(archive, times[span], inputs[span]) if job.interpolate else None
                stepper.advance(times[i - 1], time, moving)
            if own := saved.get(i):
                stepper.load(own, free, inputs[i])
            else:
                outputs.append(stepper.respond(inputs[i]))
        state = stepper.save() if job.carried else None

    if state is not None:
        state |= {"row": rows[-1].tolist(), "short_steps": job.short_steps}
        if not stepper.saves_all:
            state |= {"rows": rows, "first": saved.get(0)}
    return Outcome(np.array(outputs[-len(job.rows) :]), state, stepper.cautions())


def _between(archive: Archive, times: list[float], ends: list[dict[str, float]]) -> Inputs:
    """Return the continuous inputs as straight lines between two rows. The rest are held."""
    (start, stop), (first, second) = times, ends
    names = [name for name in first if archive.variables[name].variability == "continuous"]

    def inputs(time: float) -> dict[str, float]:
        share = (time - start) / (stop - start)
        return {name: first[name] + share * (second[name] - first[name]) for name in names}

    return inputs


def _simulate_apart(job: Job) -> Outcome:
    """Do `_simulate` in a new process, for an FMU that can be instantiated only once in each."""
    with tempfile.TemporaryDirectory(prefix="botwin-fmu-") as folder:
        asked, answered = Path(folder, "job"), Path(folder, "outcome")
        asked.write_bytes(pickle.dumps(job))
        code = f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as runs; runs.serve()"
        with Path(folder, "log").open("w+b") as log:
            argv = [sys.executable, "-c", code, str(asked), str(answered)]
            ended = subprocess.run(argv, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
            if not answered.exists():
                said = " ".join(tail(log).split())
                raise RuntimeError(f"The FMU's process ended with {ended.returncode}. {said}")
        answer: Outcome | Exception = pickle.loads(answered.read_bytes())
    if isinstance(answer, Exception):
        raise answer
    return answer


def serve() -> None:
    """Be the process of `_simulate_apart`."""
    asked, answered = map(Path, sys.argv[1:])
    answer: Outcome | Exception
    try:
        answer = _simulate(pickle.loads(asked.read_bytes()))
    except (StepIgnoredError, ValueError) as error:
        answer = error
    except Exception as error:  # FMPy's own cannot be unpickled
        answer = RuntimeError(str(error))
    answered.write_bytes(pickle.dumps(answer))
