"""What raises the default twin's alarm and what does not: correlated noise, spikes, more error."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import botwin as bt
from benchmarks.harness import across, arguments, device, show
from benchmarks.twin.equipment import STREAMS, Stream

MODELS = {
    "line": Stream(
        lambda x, a, b: a + b * x,
        {"x": (0, 1)},
        {"a": (-2, 4), "b": (-2, 6)},
        lambda t: [1, 2],
        0.1,
        50,
    ),
    "wave": STREAMS["wave: steps"],
    "enzyme": STREAMS["enzyme: drift, a misfit"],
    "tracer": STREAMS["tracer: resets, a fault"],
}
LONG, EVENT = 125, 15  # batches: of a quiet stream, and before something happens to one


def followed(name, seed, errors, rate=None):
    """Follow a system at rest. ``errors(rng, X)`` gives ``T x n`` errors, over its noise."""
    stream, rng = MODELS[name], np.random.default_rng([seed, 15])
    ends = next(iter(stream.inputs.items()))
    ordered = stream.curve or name == "line"
    X = (
        np.tile(stream.grid, (LONG + 1, 1))
        if ordered
        else rng.uniform(*ends[1], (LONG + 1, stream.rows))
    )
    twin = bt.Twin(stream.problem(), device=device(), false_alarm_rate=rate, seed=seed)
    states = []
    for x, e in zip(X, errors(rng, X), strict=False):
        y = stream.model(x, *stream.truth(0)) + stream.noise * e
        states.append(twin.update({ends[0]: x, "y": y}).state)
    return twin.history.assign(state=states)


def alarms(*arguments):
    return followed(*arguments)["alarm"].to_numpy()


def no_change(name, correlation, batches, rate, seed):
    def errors(rng, X):
        white = rng.normal(0, np.sqrt(1 - correlation**2), X.size + 200)
        return lfilter([1], [1, -correlation], white)[200:].reshape(X.shape)[: batches + 1]

    count = alarms(name, seed, errors, rate).sum()
    return {"model": name, "correlation": correlation, "batches": batches, "alarms": count}


def at_rest(name, correlation, varying, seed):
    """The misfit is twice the noise, and too wavy to imitate. Its phase may turn once in 150."""

    def errors(rng, X):
        white = rng.normal(0, np.sqrt(1 - correlation**2), X.size + 200)
        noise = lfilter([1], [1, -correlation], white)[200:].reshape(X.shape)
        phase = rng.uniform(0, 7) + varying * 2 * np.pi * np.arange(len(X))[:, None] / 150
        return noise + 2.8 * np.sin(25 * (X - X.min()) / np.ptp(X) + phase)

    history = followed(name, seed, errors)
    return {
        "misfit": "slowly varying" if varying else "steady",
        "correlation": correlation,
        "batches": len(history) - 1,
        "alarms": history["alarm"].sum(),
        "drifting": (history["state"] == "drifting").sum(),
    }


def cell(current, resistance, charge):
    return 3.4 + 0.6 * charge - resistance * current


def drained(t, current, resistance, capacity):
    used = np.append(0, np.cumsum(current[:-1] * np.diff(t)))
    return cell(current, resistance, 1 - used / capacity)


def heavier_load(dynamic, seed):
    """A cell's load triples, and with it what the simulator leaves out grows about tenfold."""
    rng, rows = np.random.default_rng([seed, 23]), 20
    t = np.arange((EVENT + 2) * rows, dtype=float)
    current = rng.uniform(0.2, 1, len(t) // 4).repeat(4) * np.where(t < EVENT * rows, 1, 3.3)
    left_out = 0.02 * current**2 * np.sin(t / 3) + rng.normal(0, 0.001, len(t))
    if dynamic:
        ranges = {"resistance": (0.01, 0.2), "capacity": (400, 2000)}
        problem = bt.Problem(drained, time="t", forcing=["current"], parameters=ranges)
        y = drained(t, current, 0.05, 900) + left_out
    else:
        ranges = {"resistance": (0.01, 0.2), "charge": (0, 1)}
        problem = bt.Problem(cell, inputs={"current": (0, 3.5)}, parameters=ranges)
        y = cell(current, 0.05, 0.7) + left_out
    twin = bt.Twin(problem, device=device(), seed=seed)
    for batch in np.split(np.arange(len(t)), EVENT + 2):
        twin.update({"t": t[batch], "current": current[batch], "y": y[batch]})
    found = int(twin.history["alarm"][EVENT:].any())
    kind = "a heavier load, " + ("dynamic" if dynamic else "static")
    return {"model": "cell", "of": kind, "streams": 1, "alarms by the second batch": found}


def spike(name, seed):
    """At a rate of 0.05, an alarm counts if the same stream has none without the spike."""

    def errors(rng, X, size):
        e = rng.standard_normal(X.shape)[: EVENT + 2]
        e[EVENT, rng.integers(X.shape[1])] += size * rng.choice([-1, 1]) * rng.uniform(8, 40)
        return e

    found = alarms(name, seed, lambda *a: errors(*a, 1), 0.05)[EVENT:].any()
    anyway = found and alarms(name, seed, lambda *a: errors(*a, 0), 0.05)[EVENT:].any()
    return {"model": name, "streams": 1, "alarms": int(found and not anyway)}


def rise(name, kind, seed):
    def errors(rng, X):
        e, u = rng.standard_normal(X.shape)[: EVENT + 2], (X - X.min()) / np.ptp(X)
        if kind == "noise":
            e[EVENT:] *= 10
        elif kind == "a new misfit":
            e[EVENT:] += 14 * np.sin(17 * u[EVENT : EVENT + 2] + rng.uniform(0, 7))
        else:  # a misfit that was there, and is then ten times as large
            e = 0.3 * e + 1.35 * np.sin(17 * u[: EVENT + 2] + rng.uniform(0, 7))
            e[EVENT:] *= 10
        return e

    found = alarms(name, seed, errors)[EVENT:].any()
    return {"model": name, "of": kind, "streams": 1, "alarms by the second batch": int(found)}


if __name__ == "__main__":
    args = arguments(__doc__, 4, ["quiet", "misfit", "first", "spike", "rise"])
    count = len(args.seeds)
    many = range(args.seeds[0], args.seeds[0] + 13 * count)
    if "quiet" in args.only:
        jobs = [(n, c, LONG, None, s) for c in (0.5, 0.9) for n in MODELS for s in args.seeds]
        show("No change", across(no_change, jobs).groupby(["correlation", "model"]).sum())
    if "misfit" in args.only:
        kinds = [(c, varying) for c in (0.5, 0.9) for varying in (False, True)]
        jobs = [(n, *kind, s) for kind in kinds for n in MODELS for s in args.seeds]
        show(
            "At rest, with a misfit", across(at_rest, jobs).groupby(["misfit", "correlation"]).sum()
        )
    if "first" in args.only:
        jobs = [(n, 0.9, 1, 0.05, s) for n in MODELS for s in many]
        table = across(no_change, jobs).groupby(["correlation", "model"]).sum()
        show("The first monitored batch, at a rate of 0.05", table)
    if "spike" in args.only:
        jobs = [(n, s) for n in MODELS for s in many[: 3 * count]]
        show("One spike, at a rate of 0.05", across(spike, jobs).groupby("model").sum())
    if "rise" in args.only:
        kinds = "noise", "a new misfit", "an old misfit"
        jobs = [(n, k, s) for k in kinds for n in MODELS for s in args.seeds]
        loads = [(dynamic, s) for dynamic in (False, True) for s in many[: 4 * count]]
        table = pd.concat([across(rise, jobs), across(heavier_load, loads)]).drop(columns="model")
        show("A tenfold rise in the error", table.groupby("of").sum())
