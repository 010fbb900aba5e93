"""From format 2 to format 3, in which one filter took the place of the default twin's tracker.

The old estimate, noise and misfit become a belief of one Gaussian, which makes the next forecast.
The readings since the last step become the filter's window, with its variances due to be learned.
So at its next batch the twin filters that window from the prior, and goes on like any other.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, ndtri, stdtrit

from botwin.basis import basis_size, features
from botwin.problem.ranges import Array
from botwin.storage.records import Record, check_layout

_TRACKING = """step uncertainty unexplained window intervals track outlook runs clock change faults
    learned maintenance said inherited trajectories"""
_DEVIATION = 1.15  # of Gaussian noise, over the scale of the Student t that was fitted to it
_HELD = -1  # in place of a span's number, where the noise had its stated size
_HORIZON, _WINDOW = 30, 40  # of format 3, in batches
_ESTIMATES, _LENGTHS, _TRENDS = 5, 5, 2  # of its plain forecasts


def summary(old: Record) -> Record:
    """Convert a step's summary. Format 1 had no state, but its verdicts show one."""
    if old["unexplained"]:
        state = "unexplained"
    elif math.isnan(old["statistic"]):
        state = "not yet known"
    else:
        state = "changed" if old["alarm"] else "steady"
    drift = {name: each for name, each in old.get("drift", {}).items() if "slope" in each}
    return {"state": state} | old | ({"drift": drift} if "drift" in old else {})


def calibration(old: Record) -> Record:
    """Convert a finished calibration, which kept no draws of its design and no second estimate."""
    widening = old["widening"] and old["widening"] | {"draws": None}
    added: Record = {"least_squares": None, "limits": None, "bearings": {}, "random": None}
    return old | {"widening": widening} | added


def last_smoothed(twin: Record) -> list[Record]:
    """Return the window's smoothed parameters, by the numbers of their steps."""
    procedure, numbers = twin["procedure"], twin["numbers"]
    if not procedure.get("track"):
        return []
    readings = procedure["track"]["readings"]
    indices = (len(numbers) - 1 - procedure["step"] + readings["steps"]).clip(0)
    pairs = zip(numbers[indices].tolist(), readings["smoothed"].tolist(), strict=True)
    return [{"step": step, "smoothed": each} for step, each in pairs]


def twin(old: Record, first: Array | None, *, curve: bool) -> Record:
    """Convert a twin of any kind, whose ``first`` estimate was this."""
    procedure = old["procedure"]
    if "track" in procedure:
        check_layout("tracking", procedure, set(_TRACKING.split()))
        return old | {"procedure": _filtering(procedure, old["settings"], first, curve=curve)}
    belief = procedure["uncertainty"]
    belief = belief and {name: belief[name] for name in ("theta", "covariance", "dof")}
    return old | {"procedure": procedure | {"uncertainty": belief}}


def _filtering(old: Record, settings: Record, first: Array | None, *, curve: bool) -> Record:
    own, m = old["trajectories"], len(old["intervals"])
    kept = "step", "unexplained", "intervals", "clock", "maintenance", "said"
    new = {name: old[name] for name in kept} | dict.fromkeys(["posterior", "tracker", "forecaster"])
    new |= {"forward": _traced(own) if own else old["runs"], "change": _change(old, m)}
    if old["uncertainty"] is None:
        return new | {"waiting": _unfitted(old["window"], own)}

    theta = old["uncertainty"]["theta"]
    state = _from_track(old) if old["track"] else _from_format_1(old)
    state.window[0]["guesses"] = [state.window[0]["linearisation"]["at"]]
    if state.projection is not None and settings["discrepancy"]:  # which is then kept whole
        state.motion[0][: len(theta)] -= state.projection @ state.means["discrepancy"]
    else:
        for batch in state.window:
            batch["projection"] = batch["previous"] = state.projection
    just_changed = old["change"] is not None and old["change"]["noticed"] >= old["step"] - 1
    biased = bool(old["track"] and _biases(old)[-1].any())  # which the next batch shows afresh
    state.model["simultaneous"] = curve
    tracker = {
        "model": state.model | {"variances": state.variances},
        "window": state.window,
        "belief": state.belief(),
        "checkpoints": [{"step": state.window[0]["step"], "belief": None}],
        "learned_at": 0,
        "taken": old["step"] + 1,
        "announced": old["step"] + 2 * (just_changed or biased),
        "with_discrepancy": bool(settings["discrepancy"]),
    }
    return new | {
        "posterior": _posterior(old),
        "tracker": tracker,
        "forecaster": _forecaster(theta if first is None else first, theta, m),
        "waiting": [],
    }


@dataclass
class _State:
    """The parts of a tracker. ``means`` and ``variances_of`` hold the state's blocks by name."""

    window: list[Record]
    model: Record
    variances: Record
    motion: tuple[Array, Array]
    means: dict[str, Array]
    variances_of: dict[str, Array]
    projection: Array | None = None

    def belief(self) -> Record:
        """Return two equal hypotheses, of which only the second, which may move, has weight."""
        (mean, covariance), m = self.motion, len(self.model["spread"])
        p, memory = len(mean) // 2, m * self.model["dynamic"]
        sizes = {"effect": p, "slope_effect": 0 if memory or self.model["simultaneous"] else p}
        sizes |= {"bias": m, "level": m, "level_effect": m, "serial": m, "lasting": m}
        sizes |= {"lasting_before": memory, "output": memory, "slow": memory}
        sizes["discrepancy"] = m * self.model["functions"]
        means = np.concatenate([mean, *(self.means.get(k, np.zeros(n)) for k, n in sizes.items())])
        others = [self.variances_of.get(name, np.zeros(size)) for name, size in sizes.items()]
        covariances = np.diag(np.concatenate([0 * mean, *others]))
        covariances[: 2 * p, : 2 * p] = covariance
        still = np.ones(len(means))
        still[p : 2 * p] = 0.0
        biased = any(
            "bias" in each and each["bias"].any() for each in (self.means, self.variances_of)
        )
        path = [each["linearisation"]["at"] for each in self.window[::-1]]
        return {
            "log_weights": np.array([-100.0, 0.0]),
            "means": np.array([still * means, means]),
            "covariances": np.array([np.outer(still, still) * covariances, covariances]),
            "onsets": np.zeros((2, _HORIZON)),
            "shocks": np.zeros((2, _HORIZON, 2 * p)),
            "paths": np.tile(np.resize(path, (_HORIZON, p)), (2, 1, 1)),
            "biased": np.full(2, float(biased)),
        }


def _plain(window: list[Record], noise: Array, motion: tuple[Array, Array]) -> _State:
    """Return a tracker with independent noise of these ``m`` sizes, and no other error."""
    Y, q = np.vstack([each["Y"] for each in window]), window[0]["X"].shape[1]
    m, p = len(noise), len(motion[0]) // 2
    spread = np.ma.masked_invalid(Y).std(0).filled(0.0) + np.nan_to_num(noise) + 1e-300
    noise = np.where(np.isfinite(noise), noise, spread)
    model = {
        "diffuse": np.full(p, 1 / 12),
        "spread": spread,
        "stated": np.zeros(m, dtype=bool),
        "rounding": np.zeros(m),
        "functions": basis_size(q, m),
        "box": np.outer([0.0, 1.0], np.ones(q)),
        "dynamic": False,
        "tick": 1.0,
        "pace": 1.0,
        "inflation": np.ones(m),
    }
    variances = {name: np.zeros(p) for name in ("walk", "slope_walk", "effect", "slope_effect")}
    absent = "correlated lasting discrepancy renewal level_walk level_effect"
    variances |= {name: np.zeros(m) for name in absent.split()}
    variances |= {"length": np.full(m, 5.0), "fading": np.full(m, 0.2)}
    variances |= {"growth": np.zeros((m, q + 1)), "ends": np.zeros((m, q + 1, 2))}
    variances["noise"] = noise
    return _State(window, model, variances, motion, {}, {})


def _from_format_1(old: Record) -> _State:
    """Convert a twin that has had no batch since format 1, which kept no tangents."""
    inherited, theta = old["inherited"], old["uncertainty"]["theta"]
    window, p = _unfitted(old["window"], None), len(theta)
    for batch in window:
        zeros = np.zeros(batch["Y"].shape)
        tangent = {"jacobian": np.zeros((*zeros.shape, p)), "variance": zeros}
        batch["linearisation"] = {"at": theta, "mean": np.nan_to_num(batch["Y"]), **tangent}
    counted = old["unexplained"] or inherited["discrepancy"] is None
    noise = np.full(len(inherited["noises"]), np.nan)
    for j, each in enumerate(inherited["noises"]):
        if each is not None:
            noise[j] = np.hypot(each["level"], counted * each["offset"])
            noise[j] *= np.exp(each["level_variance"] / 2)
    state = _plain(window, noise, (np.pad(theta, (0, p)), np.pad(inherited["covariance"], (0, p))))
    if inherited["discrepancy"] is not None:
        X = np.random.default_rng(0).random((1000, window[0]["X"].shape[1]))
        means, variances = zip(*(_process(e, X) for e in inherited["discrepancy"]), strict=True)
        basis = features(X, state.model["functions"])
        state.means["discrepancy"] = np.linalg.lstsq(basis, np.transpose(means))[0].T.ravel()
        state.variances["noise"] = np.sqrt(state.variances["noise"] ** 2 + variances)
    return state


def _process(old: Record, X: Array) -> tuple[Array, float]:
    """Return a discrepancy's mean at some inputs, and its average variance there."""
    gaps = abs(old["inducing"][:, None] - X)
    gaps = np.where(old["periodic"], np.minimum(gaps, 1 - gaps), gaps)
    at = np.linalg.solve(old["root"], old["variance"] * np.exp(-old["rate"] * gaps.sum(-1)))
    precision = np.eye(len(at)) + old["features"].T / old["noise"] @ old["features"]
    variance = old["variance"] + (at * (np.linalg.solve(precision, at) - at)).sum(0)
    return old["weights"] @ at, max(float(variance.mean()), 0.0)


def _from_track(old: Record) -> _State:
    track, outlook, own = old["track"], old["outlook"], old["trajectories"]
    readings, p = track["readings"], len(outlook["wander"])
    gaps = np.sort(np.diff(readings["times"]))
    tick = float(gaps[(len(gaps) - 1) // 2]) if len(gaps) else 1.0
    units = np.repeat([1.0, tick], p)
    motion = outlook["mean"] / units, outlook["covariance"] / np.outer(units, units)
    state = _plain(_window(old), _DEVIATION * readings["levels"][-1], motion)
    state.model |= {"tick": tick, "pace": tick, "stated": readings["spans"][-1] == _HELD}
    variances, offsets = state.variances, _biases(old)[-1]
    variances |= {"walk": outlook["wander"] / tick, "slope_walk": outlook["bend"] / tick**3}
    for term in track["terms"]:
        kind, target = term["kind"], term["target"]
        if kind == "scatter" and target < p:
            variances["effect"][target] = term["size"] ** 2
        elif kind == "scatter":
            variances["lasting"][target - p] = term["size"] ** 2
            variances["fading"][target - p] = 10 / tick
    for j, form in enumerate(track["forms"]):
        _take_form(variances, j, form)
    if own is not None:
        _take_memory(state, old, offsets)
        return state
    state.variances_of["bias"] = offsets**2  # which widened the forecasts, and did not move them
    if track["misfit"] is not None:
        _take_misfit(state, track)
    return state


def _take_misfit(state: _State, track: Record) -> None:
    """Take up a misfit in its own basis. It had been less whatever the parameters could imitate."""
    readings, coefficients = track["readings"], track["misfit"]
    X, p = readings["X"], readings["at"].shape[1]
    low, extent = X.min(0), np.where(np.ptp(X, axis=0) > 0, np.ptp(X, axis=0), 1.0)
    state.model |= {"functions": coefficients.shape[1], "box": np.array([low, low + extent])}
    state.means["discrepancy"] = coefficients.ravel()

    first = min(_rows(readings)[-10:][0][0], max(len(X) - 100, 0))  # ten batches, or 100 rows
    jacobian, seen = readings["jacobian"][first:], np.isfinite(readings["Y"][first:])
    noise = readings["levels"][-1] * np.nan_to_num(np.median(readings["sd"], axis=0), nan=1.0)
    weighted = jacobian * (seen / noise**2)[..., None]
    precision = np.tensordot(weighted, jacobian, ((0, 1), (0, 1))) + 100 * np.eye(p)
    overlap = weighted.T @ features((X[first:] - low) / extent, coefficients.shape[1])
    state.projection = np.linalg.solve(precision, overlap.reshape(p, -1))


def _take_form(variances: Record, j: int, form: Record) -> None:
    """Take up an output's correlation, and the straight line nearest the log of its growth."""
    values, growth = form["values"], form["growth"]
    if "length" in values:
        variances["length"][j] = math.exp(values["length"])
        variances["correlated"][j] = min(expit(-values.get("white", -np.inf)), 0.9999)
    if growth is not None:
        rise, knots = math.expm1(values["bend"] * values["ratio"]), growth["knots"]
        logs = np.log1p(rise * knots) / values["bend"]
        line = np.column_stack([knots - 0.5, np.ones(len(knots))])
        slope, middle = np.linalg.lstsq(line, logs - logs.mean())[0]
        driver = max(growth["driver"], -1)
        variances["growth"][j, driver], variances["ends"][j, driver] = slope, growth["ends"]
        variances["noise"][j] *= math.exp(middle)


def _take_memory(state: _State, old: Record, offsets: Array) -> None:
    """Take up a dynamic twin's outputs at its last row, and what its latest residuals foretell."""
    readings, own = old["track"]["readings"], old["trajectories"]
    memory, p = own["memory"], len(old["outlook"]["wander"])
    (rates, shares), ends, edges = memory["modes"], memory["ends"], memory["edges"]
    path = readings["cells"][:, :p].copy()
    path[_regime(old) :] += old["uncertainty"]["theta"] - path[-1]
    moves = path - readings["at"]
    at_edges = edges[..., 0] + np.einsum("temp,tp->tem", edges[..., 1:], moves)

    # Where two batches disagreed about the row that they shared, the difference faded by the modes.
    left, residuals = memory["carried"], []
    for t, rows in enumerate(_rows(readings)):
        if t:
            left = left * np.exp(rates * (ends[t, 0] - ends[t - 1, 0]))
            left = left + shares * (at_edges[t - 1, 1] - at_edges[t, 0])[:, None]
        lags = (readings["places"][rows] - ends[t, 0])[:, None, None]
        simulated = readings["mean"][rows] + readings["jacobian"][rows] @ moves[t]
        simulated += (left * np.exp(rates * lags)).real.sum(-1)
        residuals.append(readings["Y"][rows] - simulated - offsets)
    output = at_edges[-1, 1] + (left * np.exp(rates * np.ptp(ends[-1]))).real.sum(-1)

    errors = (np.vstack(residuals) / np.nan_to_num(readings["sd"], nan=1.0))[-_WINDOW:]
    places, known, serial = readings["places"][-_WINDOW:], state.variances, np.zeros(len(offsets))
    for j, (share, length) in enumerate(zip(known["correlated"], known["length"], strict=True)):
        at = places[seen := np.isfinite(errors[:, j])]
        among = share * np.exp(-abs(at[:, None] - at) / length) + (1 - share) * np.eye(len(at))
        serial[j] = (
            share * np.exp((at - places[-1]) / length) @ np.linalg.solve(among, errors[seen, j])
        )

    state.model |= {"dynamic": True, "functions": 0, "spread": own["spread"]}
    state.means |= {"bias": offsets, "serial": serial, "output": output}
    # The output is as unsure as the parameters make it, which a forecast takes off again.
    slopes, covariance = edges[-1, 1, :, 1:], state.motion[1][:p, :p]
    state.variances_of["output"] = np.einsum("mp,pr,mr->m", slopes, covariance, slopes)


def _rows(readings: Record) -> list[Array]:
    return np.split(np.arange(len(readings["Y"])), readings["counts"].cumsum()[:-1])


def _regime(old: Record) -> int:
    """Return the index of the first batch since the parameters' latest step."""
    track, p = old["track"], len(old["outlook"]["wander"])
    onsets = [e["onset"] for e in track["terms"] if e["kind"] == "step" and e["target"] < p]
    steps = track["readings"]["steps"]
    return min(int(steps.searchsorted(max(onsets, default=0))), len(steps) - 1)


def _biases(old: Record) -> Array:
    """Return the ``T x m`` biases that the sensors had in each batch."""
    track, p = old["track"], len(old["outlook"]["wander"])
    stepped = [each["target"] - p for each in track["terms"] if each["kind"] == "step"]
    outputs = np.arange(len(track["forms"]))
    return track["readings"]["cells"][:, p + outputs] * np.isin(outputs, stepped)


def _window(old: Record) -> list[Record]:
    """Return the batches since that step, less any bias, with their tangents."""
    readings, own, found = old["track"]["readings"], old["trajectories"], []
    biases = _biases(old)
    first = max(_regime(old), len(readings["steps"]) - _WINDOW)
    for t, rows in [*enumerate(_rows(readings))][first:]:
        Y = readings["Y"][rows] - biases[t]
        batch = _batch(int(readings["steps"][t]), readings["X"][rows], Y)
        tangent = {name: readings[name][rows] for name in ("mean", "jacobian", "variance")}
        batch |= {
            "elapsed": float(readings["times"][t] - readings["times"][max(t - 1, first)]),
            "side": readings["side"][rows],
            "size": np.nan_to_num(readings["sd"][rows], nan=1.0),
            "linearisation": {"at": readings["at"][t], **tangent},
        }
        if own is not None:
            origin, edge = own["memory"]["ends"][t, 0], own["memory"]["edges"][t, 0]
            batch |= _placed(
                own, readings["places"][rows], min(origin, readings["places"][rows[0]] - 1e-3)
            )
            constants, shares = _modes(own)
            decays = np.exp(-batch["positions"][:, None, None] / constants)
            memory = {
                "output": edge[:, 0],
                "jacobian": edge[:, 1:],
                "decays": decays,
                "shares": shares,
            }
            batch["memory"] = {"at": readings["at"][t], **memory}
        found.append(batch)
    return found


def _unfitted(window: Record, own: Record | None) -> list[Record]:
    """Return the batches of readings that had no fit. A dynamic twin's inputs were positions."""
    found: list[Record] = []
    origin = window["X"][0, 0] - 1 if own and len(window["X"]) else 0.0
    for step in np.unique(window["steps"])[-_WINDOW:].tolist():
        X, Y = (window[name][window["steps"] == step] for name in ("X", "Y"))
        batch = _batch(step, X, Y) | {"elapsed": 1.0 if found else 0.0}
        if own is not None:
            batch |= _placed(own, X[:, 0], origin)
            origin = X[-1, 0]
        found.append(batch)
    return found


def _batch(step: int, X: Array, Y: Array) -> Record:
    readings = {"X": X, "Y": Y, "side": np.zeros(Y.shape), "size": np.ones(Y.shape)}
    rows = {"positions": np.arange(1.0, len(Y) + 1), "origin": 0.0}
    parts = "linearisation", "memory", "projection", "previous", "fit"
    unknown = dict.fromkeys(parts)
    return (
        {"step": step, "declared": [], "guesses": [], "alarmed": False} | readings | rows | unknown
    )


def _placed(own: Record, places: Array, origin: float) -> Record:
    """Put a batch in a dynamic twin's record. Its forcing was not kept, and nothing will use it."""
    forcing = np.zeros((len(places), own["forcing"]["values"].shape[1]))
    return {"X": forcing, "positions": places - origin, "origin": float(origin)}


def _modes(own: Record) -> Array:
    """Return each output's two time constants and their shares. A ringing mode keeps its decay."""
    rates, shares = own["modes"].real
    slow_first = np.argsort(-rates, axis=1, kind="stable")
    return np.take_along_axis(np.array([-1 / rates, shares.clip(0, 1)]), slow_first[None], 2)


def _traced(own: Record) -> Record:
    trajectories = {name: own[name] for name in ("forcing", "front", "checkpoints")}
    rows = int(own["probed"][0])
    return {"trajectories": trajectories, "modes": _modes(own), "rows": rows, "spin_up": None}


def _change(old: Record, m: int) -> Record | None:
    change, usual = old["change"], np.full(m, np.nan)
    for fault in old["faults"]:
        usual[fault["output"]] = fault["error"]
        change = change or {"onset": fault["onset"], "noticed": fault["onset"], "declared": False}
    return change and change | {"usual": usual, "searched": True}


def _posterior(old: Record) -> Record:
    """Return the Gaussian that has the old estimate, slopes and 90% intervals."""
    belief, outlook = old["uncertainty"], old["outlook"]
    theta, p = belief["theta"], len(belief["theta"])
    rest: Any = {"mean": np.zeros(2 * p), "covariance": np.zeros((2 * p, 2 * p))}
    outlook = outlook or rest | dict.fromkeys(["wander", "bend"], np.zeros(p))
    covariance = outlook["covariance"].copy()
    covariance[:p, :p] = belief["covariance"] * (stdtrit(belief["dof"], 0.95) / ndtri(0.95)) ** 2
    return {
        "theta": theta,
        "weights": np.ones(1),
        "means": np.append(theta, outlook["mean"][p:])[None],
        "covariances": covariance[None],
        "walk": outlook["wander"][None],
        "slope_walk": outlook["bend"][None],
    }


def _forecaster(first: Array, theta: Array, m: int) -> Record:
    """Return plain forecasts that have no record yet, and so no weight."""
    e, p, forecasts = _ESTIMATES, len(theta), 1 + _ESTIMATES * _LENGTHS + _TRENDS
    plain = {
        "thetas": np.array([first, *[theta] * (e - 1)]),
        "precisions": np.zeros((e - 2, p, p)),
        "outputs": np.zeros((e, m)),
        "residuals": np.zeros((e, m)),
        "ages": np.zeros(m),
        "trends": np.zeros((_TRENDS, m)),
    }
    stack = {
        "products": np.zeros((m, forecasts, forecasts)),
        "batches": np.zeros(m),
        "masses": np.zeros(m),
        "log_losses": np.zeros(m),
    }
    return {"plain": plain, "stack": stack, "totals": np.zeros((2 + _LENGTHS, m))}
