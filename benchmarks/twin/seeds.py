"""Whether a real record's story depends on the seed or the threads. The seed moves only the runs.

It follows the demo's wake, and the well if --data names a folder that has ``well.csv``.
"""

import time

import numpy as np
import torch

import botwin as bt
from benchmarks.harness import across, arguments, device, show
from benchmarks.twin.real import scored
from benchmarks.twin.records import RECORDS


def story(name, folders, seed, threads):
    torch.set_num_threads(threads)
    record, steps, seconds = RECORDS[name](folders), [], []
    twin = bt.Twin(record.problem, device=device(), seed=seed)
    for label, rows in record.batches():
        start = time.process_time()
        steps.append(twin.update(rows, time=label))
        seconds.append(time.process_time() - start)
    found = scored(twin, steps)
    return {
        "seed": seed,
        "threads": threads,
        "alarms": tuple(each.index for each in steps if each.alarm),
        **{key: round(found[key], 3) for key in ("error", "apart", "drifting", "runs")},
        "median ms": round(1e3 * np.median(seconds[1:])),
        "mean ms": round(1e3 * np.mean(seconds[1:])),
    }


def agreeing(alarms):
    """Return the most seeds whose alarms are each within three batches of one seed's."""
    return max(
        sum(len(a) == len(b) and (abs(np.subtract(a, b)) <= 3).all() for b in alarms)
        for a in alarms
    )


if __name__ == "__main__":
    args = arguments(__doc__, 10, ["1", "2"], files=["data"])
    for name in ["wake of R80711 on R80790", *(["well"] if args.data else [])]:
        for threads in map(int, args.only):
            jobs = [(name, [args.data], seed, threads) for seed in args.seeds]
            table = across(story, jobs, threads)
            show(f"The {name}", table.set_index("seed"))
            print(f"{agreeing(list(table['alarms']))} of {len(table)} seeds agree")
