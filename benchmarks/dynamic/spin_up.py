"""What an accident in the forcing does to a dynamic twin whose system has not changed."""

import numpy as np

import botwin as bt
from benchmarks import harness
from benchmarks.dynamic.systems import HELD_OUT, SYSTEMS

BATCHES, AT = 30, 10  # how many there are, and the one in which the accident comes
ACCIDENTS = "none", "outage", "lost rows"


def case(name, accident, seed):
    system = SYSTEMS[name]
    batches = system.batches(seed, BATCHES)
    twin, states = bt.Twin(system.problem("state"), seed=seed), []
    if accident == "lost rows":  # three, from where the forcing changes most
        table = batches[AT]
        first = int(np.argmax(abs(np.diff(table["u"]))[:-4])) + 1
        batches[AT] = table.drop(table.index[first : first + 3])
    for k, batch in enumerate(batches):
        if accident != "outage" or not AT <= k < AT + 3:
            states.append(twin.update(batch, restart=accident == "outage" and k == AT + 3).state)
    history = twin.history[AT:]
    held = [low <= system.before[k] <= high for k, (low, high) in twin.interval().items()]
    return {
        "system": name + " (held out)" * (name in HELD_OUT),
        "accident": accident,
        "alarms": history["alarm"].sum(),
        "changed": "changed" in states[AT:],
        "rows unused": (twin.forecasts["step"] >= AT).sum() - history["rows"].sum(),
        "in the interval": np.mean(held),
    }


def main():
    args = harness.arguments(__doc__, seeds=10, parts=list(SYSTEMS))
    jobs = [(name, each, seed) for name in args.only for each in ACCIDENTS for seed in args.seeds]
    table = harness.across(case, jobs).groupby(["system", "accident"], sort=False)
    how = {"alarms": "sum", "changed": "sum", "rows unused": "median", "in the interval": "mean"}
    print(table.agg(how).round(2).to_string())


if __name__ == "__main__":
    main()
