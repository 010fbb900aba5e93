"""Streams of the sine with several kinds of noise, and the scoring of alarms."""

import numpy as np
import pandas as pd

from botwin.examples import sine

NOISES = ("gaussian", "t(3)", "2% spikes", "AR(1) 0.7", "grows with x")
CHANGES = [step for step in sine.REGIMES if step]


def stream(truth, steps, noise, seed, size=3):
    """Yield ten rows and then ``steps`` batches. ``truth(t)`` gives θ and the noise's scale."""
    rng, state = np.random.default_rng([seed, 7]), None
    for t in range(steps + 1):
        n = size if t else 10
        x, e = rng.random(n), rng.standard_normal(n)
        if noise == "t(3)":  # with the stream's scale, so a standard deviation 1.7 times as large
            e = rng.standard_t(3, n)
        elif noise == "2% spikes":
            e += (rng.random(n) < 0.02) * rng.choice([-1, 1], n) * rng.uniform(8, 25, n)
        elif noise == "AR(1) 0.7":
            for i in range(n):
                state = e[i] = e[i] if state is None else 0.7 * state + np.sqrt(0.51) * e[i]
        elif noise == "grows with x":
            e *= 0.25 + 1.5 * x
        elif noise == "shared by a batch":
            e = np.sqrt(0.5) * (e + rng.standard_normal())
        theta, scale = truth(t)
        y = np.sin(10 * x - 5 * theta) + scale * e
        if noise == "wrong simulator":
            y += 0.4 * (x - 0.3) + 0.2 * np.sin(23 * x)
        yield pd.DataFrame({"x": x, "y": y})


def score_alarms(alarms, changes=CHANGES, end=sine.LAST_STEP + 1):
    """A change is found by the first alarm before the next change. Any other alarm is false."""
    delays = []
    for start, stop in zip(changes, [*changes[1:], end], strict=True):
        delays += [t - start for t in alarms if start <= t < stop][:1]
    return {
        "missed, %": 100 * (1 - len(delays) / len(changes)),
        "delay": np.mean(delays) if delays else np.nan,
        "false alarms": len(alarms) - len(delays),
    }
