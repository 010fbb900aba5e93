"""Keeping a state when its problem is amended as botwin's own messages advise.

Ranges may widen, the constant of a log output may grow, and a simulator may gain or lose its state.
Runs are in the user's units, and stay so. What is in the unit cube is mapped to the new one.
"""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from botwin.problem.dynamics import STATE
from botwin.problem.ranges import Array
from botwin.storage import encoding
from botwin.storage.records import Database, Record


def _parsed(description: str) -> list[str]:
    """Split a range, as an identity describes it, into its two ends and its kind."""
    return re.split(" to | (?=\\()|$", description, maxsplit=2)


def in_cube(ranges: Sequence[Sequence[str]], values: Mapping[str, float]) -> Array:
    """Map values by name into the unit cube of the ranges that an identity describes."""
    point = []
    for name, description in ranges:
        low, high, kind = _parsed(description)
        numbers = np.array([float(low), values[name], float(high)])
        least, value, most = np.log(numbers) if "log" in kind else numbers
        if least < most:
            point.append((value - least) / (most - least))
    return np.array(point)


@dataclass(frozen=True)
class _Cube:
    """The map ``scale * u + shift`` from an old cube into a wider one."""

    scale: Array
    shift: Array

    @classmethod
    def of(cls, old: Sequence[Sequence[str]], new: Sequence[Sequence[str]]) -> Self | None:
        """Compare ranges as an identity describes them. None if they do not only widen."""
        if [name for name, _ in old] != [name for name, _ in new]:
            return None
        maps = []
        for (_, was), (_, now) in zip(old, new, strict=True):
            (a, b, kind), (c, d, same) = _parsed(was), _parsed(now)
            ends = np.array([a, b, c, d], dtype=float)
            widens = ends[2] <= ends[0] < ends[1] <= ends[3] and kind == same in ("", "(log)")
            if was != now and not widens:
                return None
            low, high, least, most = np.log(ends) if "log" in kind and a != b else ends
            maps += [np.array([high - low, low - least]) / (most - least)] if a != b else []
        return cls(*np.reshape(maps, (-1, 2)).T)

    def points(self, u: Any) -> Any:
        """Map ``... x d`` points. A problem with a time has forcing in place of inputs."""
        return u * self.scale + self.shift if len(self.scale) else u

    def covariance(self, covariance: Any) -> Any:
        """Map that of points, or a plain 0."""
        return covariance * np.outer(self.scale, self.scale)

    def beliefs(self, pairs: Any, power: int = 1) -> Any:
        """Map ``... x 2 x d`` means and standard deviations, or their squares."""
        return pairs * np.array([self.scale, self.scale**power]) + np.outer([1, 0], self.shift)

    def terms(self, terms: Array) -> Array:
        """Map ``... x (1 + d)`` values and derivatives."""
        return terms / np.append(1, self.scale)


@dataclass(frozen=True)
class Amendment:
    """The way from a saved problem to an amended one.

    Attributes:
        inputs: The map of its inputs.
        parameters: That of its parameters.
        constants: By output, the old and the new constant under its log, where they differ.
        anew: Whether a twin must calibrate again, as for a new simulator but with its runs.
    """

    inputs: _Cube
    parameters: _Cube
    constants: dict[int, tuple[float, float]]
    anew: bool

    @classmethod
    def between(cls, saved: Mapping[str, Any], new: Mapping[str, Any]) -> Self | None:
        """Return None if the state cannot be kept."""
        if "kind" in saved or "kind" in new:
            return None
        series = [[e for e in each.get("series", [None]) if e != STATE] for each in (saved, new)]
        inputs, parameters = (_Cube.of(saved[k], new[k]) for k in ("inputs", "parameters"))
        same = series[0] == series[1] and all(
            saved.get(k) == new.get(k) for k in ("grid", "stochastic", "origin", "angles")
        )
        if not (same and inputs and parameters) or [*dict(saved["outputs"])] != [
            *dict(new["outputs"])
        ]:
            return None
        pairs = enumerate(zip(saved["outputs"], new["outputs"], strict=True))
        constants = {j: (a, b) for j, ((_, a), (_, b)) in pairs if a != b}
        if any(a is None or b is None or b < a for a, b in constants.values()):
            return None
        anew = bool(constants) or saved.get("series") != new.get("series")
        return cls(inputs, parameters, constants, anew)

    def apply(self, store: Database) -> None:
        """Rewrite a store, inside a transaction. A calibration keeps only its runs."""
        store.query("UPDATE runs SET job = job || ' before an amendment'")
        store.query("DELETE FROM documents WHERE name IN ('calibration', 'summary')")
        for step, text, blob in store.query("SELECT step, summary, readings FROM steps"):
            summary, readings = json.loads(text), store.decode(blob)
            for each in summary.get("past", ()):
                each["smoothed"] = self.parameters.beliefs(np.array(each["smoothed"])).tolist()
            readings["inputs"] = self.inputs.points(readings["inputs"])
            readings |= {k: self._outputs(readings[k]) for k in ("outputs", "forecast")}
            row = [json.dumps(summary), encoding.dumps(readings), step]
            store.query("UPDATE steps SET summary = ?, readings = ? WHERE step = ?", row)
        for (name,) in store.query("SELECT name FROM documents WHERE name GLOB 'twin*'"):
            self._twin(twin := store.read(name))  # the present one, or a checkpoint
            store.write(name, twin)

    def _outputs(self, Y: Array | None) -> Array | None:
        for j, (old, new) in self.constants.items() if Y is not None else ():
            Y = np.array(Y)
            with np.errstate(invalid="ignore"):
                Y[..., j] = np.logaddexp(Y[..., j], np.log(new - old))
        return Y

    def _twin(self, twin: Record) -> None:
        procedure = twin["procedure"]
        # A random system's filter has scores in place of readings, which cannot be mapped.
        random = twin["settings"].get("randomness") == "system"
        tracker = None if random else procedure.get("tracker")
        readings = [procedure["window"]] if "window" in procedure else procedure["waiting"]
        for each in [*readings, *(tracker["window"] if tracker else ())]:
            each |= {"X": self.inputs.points(each["X"]), "Y": self._outputs(each["Y"])}
        if self.anew or tracker is None:
            twin["version"] = None
            return
        self._emulator(twin["emulator"])
        self._tracker(tracker)
        self._forward(procedure["forward"])
        cube, posterior = self.parameters, procedure["posterior"]
        self._gaussians(posterior, blocks=2)
        posterior["theta"] = cube.points(posterior["theta"])
        posterior |= {name: posterior[name] * cube.scale**2 for name in ("walk", "slope_walk")}
        plain = procedure["forecaster"]["plain"]
        plain["thetas"] = cube.points(plain["thetas"])
        plain["precisions"] = plain["precisions"] / np.outer(cube.scale, cube.scale)

    def _emulator(self, emulator: Record) -> None:
        """Keep it as it is, by moving the box that sets its scales. A curve's has no inputs."""
        cubes = self.inputs, self.parameters
        scale, shift = (np.concatenate([getattr(e, k) for e in cubes]) for k in ("scale", "shift"))
        d = len(self.parameters.scale) if emulator.get("components") else len(scale)
        box = np.outer([0, 1], np.ones(d)) if emulator["box"] is None else emulator["box"]
        emulator["box"] = box * scale[-box.shape[1] :] + shift[-box.shape[1] :]
        for patch in emulator.get("patches", ()):
            lengthscales = np.log(self.parameters.scale)  # which come first
            patch["logs"] = patch["logs"] + np.pad(
                lengthscales, (0, len(patch["logs"]) - len(lengthscales))
            )

    def _gaussians(self, mixture: Record, blocks: int) -> None:
        """Map states that begin with the parameters, and more ``blocks`` in the same units."""
        cube, size = self.parameters, mixture["means"].shape[1]
        scale = np.tile(cube.scale, blocks)
        state = _Cube(
            np.append(scale, np.ones(size - len(scale))),
            np.append(cube.shift, np.zeros(size - len(cube.shift))),
        )
        mixture["means"] = state.points(mixture["means"])
        mixture["covariances"] = state.covariance(mixture["covariances"])

    def _tracker(self, tracker: Record) -> None:
        cube, model = self.parameters, tracker["model"]
        squares, variances = np.tile(cube.scale**2, 2), model["variances"]
        for belief in filter(
            None, [tracker["belief"], *(e["belief"] for e in tracker["checkpoints"])]
        ):
            self._gaussians(belief, blocks=3 if model["dynamic"] or model["simultaneous"] else 4)
            belief["shocks"] = belief["shocks"] * squares
            belief["paths"] = cube.points(belief["paths"])
        for name in ("walk", "slope_walk", "effect", "slope_effect"):
            variances[name] = variances[name] * cube.scale**2
        model["diffuse"] = model["diffuse"] * cube.scale**2
        model["box"] = self.inputs.points(model["box"])
        inputs = variances["ends"][..., :-1, :].mT  # a view, and the last driver is the output
        inputs[...] = self.inputs.points(inputs)
        for batch in tracker["window"]:
            batch["guesses"] = [cube.points(each) for each in batch["guesses"]]
            for tangent in filter(None, [batch["linearisation"], batch["memory"]]):
                tangent["at"] = cube.points(tangent["at"])
                tangent["jacobian"] = tangent["jacobian"] / cube.scale
            for name in ("projection", "previous"):
                if batch[name] is not None:
                    batch[name] = batch[name] * cube.scale[:, None]
            if batch["fit"] is not None:
                batch["fit"]["shocks"] = batch["fit"]["shocks"] * squares

    def _forward(self, own: Record) -> None:
        """Map what an emulator's record has of the parameters, or the trajectories' front."""
        cube = self.parameters
        if "trajectories" not in own:
            own["shift"] = cube.covariance(own["shift"])
            own |= {k: cube.beliefs(own[k], 2) for k in ("tested", "looked") if own[k] is not None}
        elif front := own["trajectories"]["front"]:
            front["at"], front["terms"] = cube.points(front["at"]), cube.terms(front["terms"])
            front["steps"] = front["steps"] * cube.scale
