"""Which emulator the default design gives a problem."""

import torch

from botwin.problem.problem import Problem
from botwin.surrogate.curves import surrogate_for
from botwin.surrogate.local import LocalSurrogate
from botwin.surrogate.surrogate import Surrogate


def gives_every_reading(problem: Problem) -> bool:
    """Say whether one run fixes several residuals, and all of them: a curve, or several outputs."""
    several = not problem.inputs.dim and len(problem.outputs) > 1
    return not problem.stochastic and (problem.curve is not None or several)


def surrogate_of_default(problem: Problem, device: torch.device | str | None) -> Surrogate:
    """Return an empty one: local if a run gives every reading, and otherwise of the whole range."""
    kind = LocalSurrogate if gives_every_reading(problem) else surrogate_for
    return kind(problem, device=device)
