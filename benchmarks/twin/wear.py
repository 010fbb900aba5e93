"""The default twin on twelve machines, beside rolling least squares and a Kalman filter."""

import time

import numpy as np
import pandas as pd

import botwin as bt
from benchmarks.harness import across, arguments, device, summarise
from benchmarks.twin import trackers
from benchmarks.twin.equipment import HELD_OUT, STEPS, STREAMS

AHEAD, PROMPT = 20, 15  # steps: of a projection, and within which an alarm belongs to an event


def followed(name, seed):
    """Return a twin that has had a stream, and its projections from every step."""
    stream, projections = STREAMS[name], []
    twin, (times, _, tables) = (
        bt.Twin(stream.problem(), device=device(), seed=seed),
        stream.batches(seed),
    )
    for t, table in zip(times, tables, strict=True):
        twin.update(table, time=t)
        projections.append(twin.project(AHEAD).iloc[-1] if stream.steady else None)
    return twin, projections


def holds(table, name, values):
    return (table[f"{name}_lower"] <= values) & (values <= table[f"{name}_upper"])


def scored(name, seed, twin, projections, baselines):
    stream, history, forecasts = STREAMS[name], twin.history, twin.forecasts.dropna(subset="y")
    times, truth, _ = stream.batches(seed)
    error = np.sqrt(np.mean((forecasts["y_measured"] - forecasts["y"]) ** 2))
    (best, runs), names = min(baselines), list(stream.parameters)
    moving = [i for i in range(len(names)) if np.count_nonzero(np.diff(truth[:, i])) > STEPS / 2]
    covered = [holds(history, each, truth[:, i]).mean() for i, each in enumerate(names)]
    projected = []
    for t, row in zip(times[5:], projections[5:], strict=True):
        if row is not None and not any(t - 2 < jump <= row["time"] for jump in stream.jumps):
            later = dict(zip(names, stream.truth(row["time"]), strict=True))
            projected += [holds(row, each, later[each]) for each in stream.steady]
    alarms, found, prompt = list(times[history["alarm"]]), 0, 0
    events = [*stream.jumps, *stream.begins, *stream.fault[: stream.fault[2] != 0]]
    for event in events + [0] * bool(moving and not stream.begins):
        if own := [each for each in alarms if event <= each <= event + PROMPT]:
            alarms.remove(own[0])
            found += event in stream.jumps
            prompt += event in stream.jumps and ((times >= event) & (times <= own[0])).sum() <= 3
    widths = [
        (history[f"{each}_upper"] - history[f"{each}_lower"]).mean() / np.ptp(ends)
        for each, ends in stream.parameters.items()
    ]
    right = stream.misfit is None  # or else the parameters that fit best are not the true ones
    return {
        "stream": name,
        "error / noise": error / stream.noise,
        "over the better baseline": error / best,
        "runs": len(twin.runs),
        "% of its runs": 100 * len(twin.runs) / runs,
        "drifting, % held": 100 * np.mean([covered[i] for i in moving])
        if moving and right
        else np.nan,
        "all, % held": 100 * np.mean(covered) if right else np.nan,
        "projected, % held": 100 * np.mean(projected) if projected else np.nan,
        "readings, % held": 100 * history["coverage"].mean(),
        "steps missed": len(stream.jumps) - found,
        "steps late": found - prompt,
        "width, % of the range": 100 * np.exp(np.mean(np.log(widths))),
        "other alarms": len(alarms),
    }


def compared(name, seed):
    start = time.process_time()
    twin, projections = followed(name, seed)
    seconds = time.process_time() - start
    return scored(name, seed, twin, projections, trackers.best(STREAMS[name], seed)) | {
        "seconds": seconds
    }


if __name__ == "__main__":
    args = arguments(__doc__, 4, ["tuning", "held-out"])
    for part in args.only:
        names = [name for name in STREAMS if (name in HELD_OUT) == (part == "held-out")]
        results = pd.DataFrame(
            across(compared, [(name, seed) for name in names for seed in args.seeds])
        )
        summarise(f"{part.capitalize()}, {len(args.seeds)} seeds", results, "stream")
