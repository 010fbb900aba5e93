"""What makes two problems the same, as far as saved state is concerned."""

import hashlib
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from botwin.errors import listing
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array, Range


def identity(problem: Problem) -> dict[str, Any]:
    """Describe everything but the simulator itself and the priors."""
    problem, dynamic = problem.source or problem, dict[str, Any]()
    if problem.dynamics:
        dynamic["series"] = problem.recorded + ["state"] * problem.dynamics.stateful
        if problem.dynamics.origin is not None:
            dynamic["origin"] = problem.dynamics.origin.isoformat()
    angles = {"angles": problem.angles} if problem.angles else {}
    return (
        dynamic
        | angles
        | {
            "inputs": [[name, describe(each)] for name, each in problem.inputs.items()],
            "parameters": [[name, describe(each)] for name, each in problem.parameters.items()],
            "outputs": [[name, problem.log_outputs.get(name)] for name in problem.outputs],
            "grid": problem.curve
            and digest(*(v.astype("<f4") for v in problem.curve.columns.values())),
            "stochastic": problem.stochastic,
        }
    )


def difference(saved: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """Name the first way in which a saved identity differs from a new one."""
    if "kind" in saved or "kind" in new:  # which a `Problem`'s does not have
        key = next(key for key in ["kind", *new] if saved.get(key) != new.get(key))
        old, now = (each.get(key, "calibration") for each in (saved, new))
        return f"{key} was {old!r:.200}, and is now {now!r:.200}"
    if saved.get("series") != new.get("series"):
        old, now = (listing(each.get("series", ())) or "none" for each in (saved, new))
        return f"its time, forcing and state are {old}, not {now}"
    if saved.get("origin") != new.get("origin"):
        old, now = (each.get("origin", "the first row") for each in (saved, new))
        return f"its origin of time is {old}, not {now}"
    if saved.get("angles") != new.get("angles"):
        return f"its angles are {saved.get('angles', 'none')}, not {new.get('angles', 'none')}"
    for kind in ("inputs", "parameters", "outputs"):
        before, after = dict(saved[kind]), dict(new[kind])
        if list(before) != list(after):
            return f"its {kind} are {listing(before) or 'none'}, not {listing(after) or 'none'}"
        for name, was in before.items():
            if was != after[name] and kind == "outputs":
                return f"log_outputs differs for {name!r}"
            if was != after[name]:
                return f"its range of {name!r} is {was}, not {after[name]}, and may only widen"
    if saved["grid"] != new["grid"]:
        return "its curve has another grid"
    return f"its simulator is {'stochastic' if saved['stochastic'] else 'deterministic'}"


def digest(*arrays: Array) -> str:
    """Return a short fingerprint of some arrays."""
    content = b"".join(np.nan_to_num(each, nan=-1.25e-37).tobytes() for each in arrays)
    return hashlib.sha256(content).hexdigest()[:16]


def describe(each: Range) -> str:
    """Spell out a range."""
    return (
        f"{each.low:.12g} to {each.high:.12g}" + " (log)" * each.log + " (periodic)" * each.periodic
    )


def stable_repr(value: Any) -> str:
    """Name a value in a way that is the same in another process."""
    if isinstance(value, Real):
        return f"{float(value):.12g}"
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))


def digest_text(*texts: str) -> str:
    """Return a short fingerprint of some texts."""
    return hashlib.sha256("\0".join(texts).encode(errors="replace")).hexdigest()[:16]
