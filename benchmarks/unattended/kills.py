"""Kills at random moments of ``botwin run`` and ``botwin rewind``, against calls left alone."""

import contextlib
import json
import shutil
import sqlite3
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.unattended.commands import call, start
from benchmarks.unattended.plants import CHANGES, Plant

DAYS, KILLS = 30, 12  # for each command and seed
RUN, REWIND = "run twin.toml data.csv --fail-on-alarm", "rewind twin.toml --steps 7"


def saved(state):
    """Return the steps, and the runs that succeeded."""
    with contextlib.closing(sqlite3.connect(Path(state, "state.sqlite"))) as store:
        steps = store.execute("SELECT summary, source FROM steps ORDER BY step").fetchall()
        runs = store.execute("SELECT point, outputs FROM runs WHERE outputs IS NOT NULL").fetchall()
    names = "estimate", "interval", "alarm", "state", "rows"
    return [([json.loads(text)[name] for name in names], source) for text, source in steps], runs


def timed(line, folder):
    began = time.perf_counter()
    status, said = call(line, folder)
    return time.perf_counter() - began, status, said


def killed(line, folder, seconds):
    """Return the exit status of a call that is killed if it lasts so long."""
    process = start(line, folder)
    process.join(seconds)
    process.kill()
    process.join()
    return process.exitcode


def alarms_printed(folder):
    """Return the new alarms in the last call's summary, if it got so far."""
    try:
        return json.loads(Path(folder, "out.txt").read_text())["new_alarms"]
    except ValueError:
        return 0


def case(kind, seed):
    rng, plant = np.random.default_rng([seed, 9]), Plant(kind, seed, DAYS)
    with tempfile.TemporaryDirectory() as folder:
        state, whole = Path(folder, "state"), Path(folder, "whole")
        plant.write(folder, DAYS)
        seconds, status, said = timed(RUN, folder)
        steps, runs = saved(state.rename(whole))

        # One run is killed again and again, until it ends.
        statuses, printed = [], 0
        while not statuses or statuses[-1] < 0:
            longest = 4 * seconds / KILLS * 1.1 ** max(len(statuses) - KILLS, 0)
            Path(folder, "out.txt").write_text("")
            statuses.append(killed(RUN, folder, rng.uniform(0, longest)))
            printed = max(printed, alarms_printed(folder))
        again = call(RUN, folder)[1]
        same = saved(state)[0] == steps and again["set_aside"] == said["set_aside"]
        run_faults = not (same and {*saved(state)[1]} >= {*runs})
        unreported = said["new_alarms"] - printed
        repeated = len(saved(state)[1]) - len(runs)

        def restore():
            shutil.rmtree(state)
            shutil.copytree(whole, state)

        restore()
        seconds, _, rewound = timed(REWIND, folder)
        rewinds, rewind_faults = 0, 0
        while rewinds < KILLS:
            restore()
            if killed(REWIND, folder, rng.uniform(0, seconds)) >= 0:
                continue
            rewinds += 1
            sound = saved(state)[0] in (steps, steps[:7])
            sound &= call(REWIND, folder)[1].get("interval") == rewound["interval"]
            sound &= saved(state / "before-rewind" / "1")[0] == steps
            rewind_faults += not (sound and {*saved(state)[1]} >= {*runs})
    return {
        "kind": kind,
        "kills of run": len(statuses) - 1,
        "runs that differ": int(run_faults),
        "alarms": said["new_alarms"],
        "never printed": unreported,
        "last statuses that differ": int(statuses[-1] != status),
        "simulator runs repeated": repeated,
        "kills of rewind": rewinds,
        "rewinds that differ": rewind_faults,
    }


def main():
    args = harness.arguments(__doc__, seeds=10, parts=list(CHANGES))
    table = harness.across(case, [(kind, seed) for kind in args.only for seed in args.seeds])
    print(table.groupby("kind").sum().to_string())


if __name__ == "__main__":
    main()
