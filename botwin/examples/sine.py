"""The sine wave of Sürer, Chen and Shashaani, and their stream with four changes (eq. 10)."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from botwin.problem.problem import Problem

# From each step on: the true theta, and the standard deviation of the noise.
REGIMES = {0: (0.1, 0.2), 15: (0.3, 0.1), 35: (0.8, 0.2), 60: (0.5, 0.1), 80: (0.7, 0.2)}
LAST_STEP = 100


def wave(x: float, theta: float) -> float:
    """Return ``sin(10x − 5θ)``."""
    return math.sin(10 * x - 5 * theta)


def problem() -> Problem:
    """Return the wave with ``x`` and ``theta`` between 0 and 1."""
    return Problem(wave, inputs={"x": (0, 1)}, parameters={"theta": (0, 1)}, outputs=["y"])


def measure(
    theta: float, count: int, *, noise: float = 0.2, seed: int | np.random.Generator | None = None
) -> pd.DataFrame:
    """Return ``count`` noisy measurements at random inputs."""
    rng = np.random.default_rng(seed)
    x = rng.random(count)
    y = np.sin(10 * x - 5 * theta) + noise * rng.standard_normal(count)
    return pd.DataFrame({"x": x, "y": y})


def truth(step: int) -> tuple[float, float]:
    """Return the stream's theta and noise at a step."""
    return REGIMES[max(start for start in REGIMES if start <= step)]


def stream(*, batch_size: int = 3, seed: int | None = None) -> Iterator[pd.DataFrame]:
    """Yield a first batch of ten measurements, and then a hundred of ``batch_size``."""
    rng = np.random.default_rng(seed)
    for step in range(LAST_STEP + 1):
        theta, noise = truth(step)
        yield measure(theta, batch_size if step else 10, noise=noise, seed=rng)
