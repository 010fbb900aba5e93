"""The simplest noise model that one output's residuals support."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import stdtrit
from scipy.stats import rankdata

from botwin.noise import settings
from botwin.noise.fitting import Fit, Regression
from botwin.noise.growth import SIZE, VALUE, Growth, drivers
from botwin.noise.model import Noise
from botwin.noise.series import ROWS, Axis, dependence
from botwin.noise.ties import resolution, ties
from botwin.problem.ranges import Array


@dataclass(frozen=True)
class Finding:
    """What one output's residuals show.

    Attributes:
        fit: Under the model that they support.
        outliers: The mask of the gross ones. Those that the model leaves out are among them.
        support: For each feature that it has, the nats by which that passed its bar.
        excess: The noise that the fit shows over the stated one, if they disagree, or else 1.
        legible: Whether they are the measurements' own, and not the emulator's or rounding's.
        piled: The rows of any readings that pile up at one value.
    """

    fit: Fit
    outliers: Array
    support: dict[str, float] = field(default_factory=dict)
    excess: float = 1.0
    legible: bool = True
    piled: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Setting:
    """What is known of ``n`` rows besides their residuals.

    Attributes:
        X: Their ``n x q`` inputs.
        y: Their readings, or limits.
        doubt: The standard deviations of the emulator's error in their predictions.
        axes: Those along which the noise might be correlated.
        resolution: The step to which the readings may have been rounded.
    """

    X: Array
    y: Array
    doubt: Array
    axes: list[Axis]
    resolution: float = 0.0


def as_given(regression: Regression, plain: Noise) -> Finding:
    """Fit independent Gaussian noise."""
    return Finding(Fit.of(regression, plain), np.zeros_like(plain.used))


def unmeasured(plain: Noise, parameters: int) -> Finding:
    """Return the finding for an output that has no readings, under so many parameters."""
    rows = len(plain.used)
    regression = Regression(np.zeros(rows), np.zeros((rows, parameters)), 0.0)
    fit = Fit(regression, plain, np.zeros(parameters), np.eye(parameters), 0.0)
    return Finding(fit, np.zeros_like(plain.used), legible=False)


def select(regression: Regression, plain: Noise, setting: Setting) -> Finding:
    """Add to a plain model each feature that clears its bar, and test any stated size.

    Correlation and growth are judged under heavy tails, so that outliers can neither hide nor
    fake them. Then heavy tails compete with Gaussian noise and a few gross errors.
    """
    stated, p = "level" not in plain.values, regression.jacobian.shape[1]
    free, support = plain.having(level=0.0), dict[str, float]()
    step = resolution(setting.y[plain.rows[: plain.measured]])
    fit, setting = Fit.of(regression, free), replace(setting, resolution=step)
    size = float(np.median(plain.size[plain.rows]))
    coarse = fit.level * size < settings.COARSE * step
    if coarse or plain.measured < max(p + settings.SPARE, 1.5 * p):
        finding = Finding(
            fit,
            np.zeros_like(plain.used),
            legible=_legible(fit, setting, stated=stated) and not coarse,
        )
        return _against_stated(finding, setting) if stated else finding
    fit = Fit.of(regression, free.having(tail=settings.ROBUST))
    fit = _without(fit, plain, _distances(fit, setting, stated=stated) > settings.BLATANT)
    rows = fit.noise.rows[: fit.noise.measured]
    columns = setting.X, setting.y, fit.residuals, regression.jacobian, setting.doubt
    equal = ties(*(each[rows] for each in columns))
    if equal.inert.any():
        used = plain.used.copy()
        used[rows[equal.inert]] = False
        return select(regression, replace(plain, used=used), setting)
    legible = _legible(fit, setting, stated=stated) and not equal.clipped
    near = _near_a_limit(fit, setting)
    if legible:
        independent, fit = fit, _correlated(fit, setting, near, support)
        if not stated and (grown := _growing(fit, setting, support)) is not fit:
            values = {name: grown.noise.values[name] for name in ("ratio", "bend")}
            again = replace(independent.noise, growth=grown.noise.growth).having(**values)
            fit = _correlated(fit.under(again), setting, near, support)
    finding = _tails(fit, plain, setting, support, stated=stated, legible=legible)
    finding = replace(finding, piled=rows[equal.piled].tolist())
    return _thinned(_against_stated(finding, setting) if stated else finding, near)


def _near_a_limit(fit: Fit, setting: Setting) -> Array:
    """Return the mask of the readings that are censored, or might well have been.

    Those that escaped it are all on one side, which would pass for a correlation.
    """
    noise = fit.noise
    near, y = noise.side != 0, setting.y
    for side in np.unique(noise.side[near]):
        margin = (side * y)[noise.side == side].min() - side * (y - fit.residuals)
        near = near | (margin < settings.NEAR_LIMIT * noise.scales(noise.point)[0])
    return near


def _thinned(finding: Finding, near: Array) -> Finding:
    """Keep only so many of the readings near a limit as are independent, like the model's."""
    noise = finding.fit.noise
    if noise.axis is None or not near.any():
        return finding
    rows, used = np.flatnonzero(near & noise.used), noise.used & ~near
    rows = rows[noise.axis.position[rows].argsort(kind="stable")]
    used[rows[:: round(noise.correlation(noise.point)[1].item())]] = True
    return replace(finding, fit=finding.fit.under(replace(noise, used=used)))


def _legible(fit: Fit, setting: Setting, *, stated: bool) -> bool:
    noise = fit.noise
    level, size = fit.level, noise.size[noise.rows]
    doubt = float(np.sqrt(np.mean((setting.doubt[noise.rows] / size) ** 2)))
    least = max(doubt / settings.LEGIBLE, settings.EXACT * fit.regression.least)
    return level > max(least, stated / settings.OVERSTATED / 2)


def _without(fit: Fit, plain: Noise, aside: Array) -> Fit:
    """Refit with just these readings left out."""
    used = plain.used & ~aside
    return fit if (used == fit.noise.used).all() else fit.under(replace(fit.noise, used=used))


def _distances(fit: Fit, setting: Setting, *, stated: bool) -> Array:
    """Return how many standard deviations each reading is from the fit of those that it uses."""
    noise, r, J = fit.noise, fit.residuals, fit.regression.jacobian
    size = (noise.scales(noise.point) / noise.level(noise.point))[0]
    middle = np.median(abs(r / size)[noise.rows[: noise.measured]]) / settings.NORMAL_MEDIAN
    level = max(fit.level, middle * (noise.axis is not None), stated)
    unknown = (J @ np.linalg.pinv(fit.information, hermitian=True) * J).sum(1) * ~noise.used
    variance = (level * size) ** 2 + unknown.clip(0) + (settings.DISTRUST * setting.doubt) ** 2
    return np.where(noise.side * r < 0, 0.0, (abs(r) - setting.resolution).clip(0)) / np.sqrt(
        variance
    )


def _correlated(fit: Fit, setting: Setting, near: Array, support: dict[str, float]) -> Fit:
    """Try the axes along which neighbours are most alike."""
    noise, e = fit.noise, np.zeros(len(fit.noise.used))
    e[noise.rows] = fit.innovations.clip(-3, 3)
    measured, inputs = (
        np.flatnonzero(noise.used & ~near),
        sum(a.along != ROWS for a in setting.axes),
    )
    tests = [dependence(e[axis.arranged(measured)[0]])[0] for axis in setting.axes]
    best, margin = fit, 0.0
    for i in np.argsort(tests, kind="stable")[::-1][: settings.AXES]:
        if tests[i] < max(settings.HINT, max(tests) / 2):
            break
        axis = setting.axes[i].without(near)
        bar = settings.CORRELATED + math.log(max(inputs, 1))
        bar += settings.LESS_LIKELY * (axis.along == ROWS and bool(inputs))
        serial = replace(noise, axis=axis).having(length=0.0)
        tried = [(fit.tuned(serial.having(white=0.0), "length", "white"), settings.WHITE)]
        tried += [] if serial.tied else [(fit.tuned(serial, "length"), 0.0)]
        for each, charge in tried:
            if (gain := each.evidence - fit.evidence - bar - charge) > margin:
                best, margin = each, gain
    support.pop("correlation", None)
    support |= {"correlation": margin} if margin else {}
    return best


def _growing(fit: Fit, setting: Setting, support: dict[str, float]) -> Fit:
    """Try the prediction's size, and whatever else the innovations' size follows most."""
    noise = fit.noise
    columns = drivers(setting.X, setting.y - fit.residuals)
    rows, e = noise.rows[: noise.measured], abs(fit.innovations[: noise.measured]).clip(0, 3)
    ranks = rankdata(columns[rows], axis=0) - (len(rows) + 1) / 2
    tests = abs(e @ ranks) / (np.linalg.norm(ranks, axis=0) * e.std() + 1e-300)
    step = setting.resolution  # no reading is surer than its rounding
    most = np.quantile(abs(fit.residuals[rows]), 0.99) * 12**0.5 / step if step else np.inf
    other = int(tests[: VALUE if columns[rows, VALUE].min() >= 0 else None].argmax())
    best, margin = fit, 0.0
    for driver in dict.fromkeys([SIZE, other if other < len(setting.X.T) else other - len(tests)]):
        if tests[driver] > settings.HINT:
            growing = replace(noise, growth=Growth.of(driver, columns, most)).having(
                ratio=0, bend=1
            )
            each = fit.tuned(growing, "ratio", "bend")
            bar = (
                settings.GROWING + settings.LESS_LIKELY * (driver != SIZE) + settings.RIVAL * margin
            )
            if (gain := each.evidence - fit.evidence - bar) > margin:
                best, margin = each, gain
    support |= {"growth": margin} if margin else {}
    return best


def _tails(
    robust: Fit,
    plain: Noise,
    setting: Setting,
    support: dict[str, float],
    *,
    stated: bool,
    legible: bool,
) -> Finding:
    """Choose between Gaussian noise without its gross errors, and heavy tails."""
    count, p = len(plain.rows), len(robust.shift)
    coarse = robust.noise.scales(robust.noise.point).min() < settings.COARSE * setting.resolution
    skewed = coarse or _skewed(robust.innovations[: robust.noise.measured])
    far = settings.GROSS_AMONG_HEAVY if skewed else settings.GROSS
    suspects = _distances(robust, setting, stated=stated) > far * (1 + skewed)
    gaussian = robust.under(replace(robust.noise, used=plain.used & ~suspects).having(tail=None))
    distances = _distances(gaussian, setting, stated=stated) * plain.used
    freedom = max(gaussian.noise.measured - p, 1)
    bar = max(-stdtrit(freedom, settings.FALSE_OUTLIER / count / 2), far)
    fit, outliers = _without(gaussian, plain, distances > bar), distances > bar
    if legible and not skewed and (suspects & plain.used).any():
        heavy = _without(robust, plain, distances > max(bar, settings.BLATANT))
        heavy = heavy.tuned(heavy.noise, "tail")
        gain = _with_outliers(heavy, plain) - _with_outliers(fit, plain) - settings.HEAVY
        if gain > 0:
            fit, outliers = heavy, distances > max(bar, settings.GROSS_AMONG_HEAVY)
            support["tails"] = gain
    for names in (("length", "white"), ("ratio", "bend")):
        if present := [name for name in names if name in fit.noise.values]:
            fit = fit.tuned(fit.noise, *present)
    return Finding(fit, outliers, support, legible=legible)


def _skewed(e: Array) -> bool:
    """Say whether the bulk of some innovations is lopsided, as that of small counts is.

    A symmetric heavy-tailed fit would then follow their mode, and not their mean.
    """
    low, middle, high = np.quantile(e, [0.1, 0.5, 0.9])
    return bool(abs(high + low - 2 * middle) > settings.SKEWED / len(e) ** 0.5 * (high - low))


def _with_outliers(fit: Fit, plain: Noise) -> float:
    """Return the evidence with the readings that were left out, as errors of any size."""
    errors = abs(fit.residuals[plain.used & ~fit.noise.used])
    share = max(len(errors), 1) / len(plain.rows)
    gross = np.log(share / (2 * settings.GROSS_SPAN * errors)).sum()
    return (
        fit.evidence + float(gross) + len(fit.noise.rows) * math.log1p(-share) * bool(len(errors))
    )


def _against_stated(free: Finding, setting: Setting) -> Finding:
    """Hold the noise at its stated size, unless the fit shows that it is larger."""
    noise = free.fit.noise
    held = free.fit.under(noise.having(level=None))
    for names in (("length", "white"), ("tail",)):
        if present := [name for name in names if name in noise.values]:
            held = held.tuned(held.noise, *present)
    ratio = free.fit.level / math.sqrt(1 - 2 * noise.values.get("tail", 0.0))
    doubt = float(np.mean((setting.doubt / noise.size)[noise.rows] ** 2))
    if free.fit.evidence - held.evidence > settings.CONTRADICTED:
        if ratio**2 > settings.UNDERSTATED**2 + doubt:
            return replace(free, excess=ratio)
        if ratio < 1 / settings.OVERSTATED:
            plain = Noise(noise.used, noise.side, noise.size)
            noiseless = ratio < max(settings.NOISELESS, settings.DISTRUST * doubt**0.5)
            return Finding(
                free.fit.under(plain), free.outliers, {}, 1.0 if noiseless else ratio, False
            )
    return replace(free, fit=held)


def most_lasting(fit: Fit, axis: Axis) -> Fit:
    """Return the longest correlation that the residuals allow, if they show any along an axis.

    A short record cannot tell a slow error from a parameter, and so understates how long it lasts.
    """
    serial = replace(fit.noise, axis=axis).having(length=0.0, white=0.0)
    shortest = fit.noise.values.get("length", 1.0)
    lengths = np.linspace(shortest, max(serial.bounds("length")[1] + 1, shortest), 7)
    fits = [fit.tuned(serial.having(length=each), "white") for each in lengths]
    best = max(each.evidence for each in fits)
    if fit.noise.axis is None and best < fit.evidence + settings.LASTING:
        return fit
    bar = max(best, fit.evidence) - settings.LASTING
    return [fit, *(each for each in fits[1:] if each.evidence > bar)][-1]
