"""Do other people's FMUs give the same outputs under botwin as under FMPy's own simulator?

    python -m benchmarks.dynamic.fmus Drivetrain.fmu Reference-FMUs/3.0/*.fmu

Each is run in every kind that it has, with its first real parameter a tenth off its start value,
and with every real input stepping up and down at each fifth row. FMPy reads a co-simulation before
it sets a row's inputs, so an output that follows those at once is compared only between the steps.
"""

import sys
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd

import botwin as bt
from botwin.simulation.fmu.archive import Archive
from botwin.simulation.fmu.runs import Job, run

ROWS, HELD = 41, 5
LONGEST = 8.0  # of the default experiment, in its own time
FMPY_TOLERANCE = 1e-8  # for model exchange, so that what is left is not the peer's own error
KINDS = {"co-simulation": "CoSimulation", "model exchange": "ModelExchange"}


def stepped(archive, kind):
    """Return a table of times, on the FMU's own steps, and of inputs that step."""
    gap = min(archive.experiment("stopTime") or LONGEST, LONGEST) / (ROWS - 1)
    own = float(getattr(archive.interface(kind), "fixedInternalStepSize", None) or 0)
    if step := archive.experiment("stepSize") or own:
        gap = step * max(round(gap / step), 1)
    table = pd.DataFrame({"t": gap * np.arange(ROWS)})
    inputs = [name for name in archive.named("input") if archive.variables[name].real]
    levels = np.where(np.arange(ROWS) // HELD % 2, 3.0, -1.0)
    levels[:HELD] = 0  # some can only be initialised at rest
    for k, name in enumerate(inputs):
        table[name] = (1 + k / 4) * levels
    return table


def arrays(archive, columns):
    """Gather the elements of each array, as FMPy takes them."""
    whole = {}
    for name, values in columns.items():
        array = name.split("[")[0] if archive.variables[name].size > 1 else name
        whole.setdefault(array, []).append(values)
    return {name: np.squeeze(np.array(each).T) for name, each in whole.items()}


def by_fmpy(archive, kind, table, outputs, start):
    """Return FMPy's outputs at the rows. Its inputs are held by giving each step's time twice."""
    t, signals = table["t"].to_numpy(), None
    if table.shape[1] > 1:
        twice = np.flatnonzero(np.arange(ROWS) % HELD == 0)[1:]
        rows = np.sort(np.r_[0, twice - 1, twice])
        times = np.sort(np.r_[t[0], t[twice], t[twice]])
        held = {name: table[name].to_numpy()[rows] for name in table.columns[1:]}
        columns = {"time": times} | arrays(archive, held)
        signals = np.zeros(len(rows), [(k, float, v.shape[1:]) for k, v in columns.items()])
        for name, values in columns.items():
            signals[name] = values
    names = [*arrays(archive, dict.fromkeys(outputs, 0))]
    step = archive.experiment("stepSize") if kind == "co-simulation" else None
    result = fmpy.simulate_fmu(
        str(archive.path),
        fmi_type=KINDS[kind],
        start_time=t[0],
        stop_time=t[-1],
        output_interval=min(step or t[1], t[1]),
        relative_tolerance=None if kind == "co-simulation" else FMPY_TOLERANCE,
        start_values=start,
        input=signals,
        output=names,
        validate=False,
    )
    last = result["time"].searchsorted(t + 1e-9 * t[1], "right") - 1
    return np.column_stack([result[name][last].astype(float) for name in names])


def compared(path, kind):
    """Return the greatest difference of any output over that output's size, and any cautions."""
    archive = Archive(path)
    table, outputs = stepped(archive, kind), archive.named("output")
    inputs = [*table.columns[1:]]
    parameters = [archive.variables[name] for name in archive.named("parameter")]
    plain = [e for e in parameters if e.real and e.start and e.size == 1 and e.name[0] != "_"]
    start = {each.name: 1.1 * each.start for each in plain[:1]}
    job = Job(  # and not a Problem, since some have no parameter
        file=(path, 0),
        folder=archive.unpack(),
        kind=kind,
        step=None,
        interpolate=False,
        rows=table.to_numpy(),
        inputs=inputs,
        outputs=outputs,
        parameters=start,
        free=[],
        state=None,
        carried=False,
    )
    own = run(job)
    try:
        peer = by_fmpy(archive, kind, table, outputs, start)
    except RuntimeError:
        return np.nan, ["FMPy's solver failed."]
    gaps = abs(own.outputs - peer) / (abs(peer).max(0) + 1e-300)
    for j, name in enumerate(outputs):
        if kind == "co-simulation" and archive.may_follow(name, inputs):
            gaps[::HELD, j] = 0
    return gaps.max(), own.cautions


def main(paths):
    for path in map(Path, paths):
        try:
            archive = Archive(path)
        except bt.BotwinError as error:
            print(f"{path.stem:24} refused: {error}")
            continue
        for kind in archive.kinds:
            gap, cautions = compared(path, kind)
            print(
                f"{path.stem:24} FMI {archive.version} {kind:15} {gap:.1e}", *cautions, flush=True
            )


if __name__ == "__main__":
    main(sys.argv[1:])
