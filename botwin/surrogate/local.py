"""The surrogate of a simulator that returns all its readings in one run: a patch for each mode."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch

from botwin.models import EmulatorDiagnostics
from botwin.models.cholesky import safe_cholesky
from botwin.models.gp.anchored import FIRST_FIT, REFIT, AnchoredGP, squared_sizes
from botwin.models.gp.bends import PLAIN_BEND, Bends
from botwin.problem.grid import interpolate
from botwin.problem.ranges import Array, Space
from botwin.sampling.points import evenly
from botwin.simulation.runs import Run
from botwin.storage.records import pack, unpack
from botwin.surrogate.curves import surrogate_for
from botwin.surrogate.slices import Joint, Slices
from botwin.surrogate.surrogate import AnyEmulator, Surrogate

_NEIGHBOURS = 8, 40, 320  # runs in a patch: for each parameter and one more; at least; at most
_APART = 0.05  # of a range, beyond which an earlier patch is of another place
_BEYOND = 1.2  # times the radius of a cluster of values, within which a run is among them
_SHOWN, _TESTED = 200, 2000  # points of a curve that are cross-validated, and that test a run
_LEAST_INFLATION = 0.25  # the most that a good record can lower the stated variance to


def _bend_scales(space: Space, centre: Array) -> Array:
    """Return the ``2 x p`` arguments of the `Bends` that take powers of the parameters."""
    spans, straight = space.log_spans, ~space.logarithmic
    ratios = np.expm1(spans * straight)  # each range, over its lower bound
    inverse_origin = space.widths * ratios / (1 + ratios * centre)
    unit = np.where(straight, inverse_origin, spans * space.widths)
    return np.array([inverse_origin, np.where(spans > 0, unit, PLAIN_BEND * ~space.periodic)])


class Patch:
    """An `AnchoredGP` around one run, with arrays in the unit cube.

    Args:
        surrogate: The runs.
        theta: The ``p`` parameters of all of them.
        anchor: The place of the run at its centre.
        others: The places of the other runs that it learns from.
        change: The squared sizes of their outputs' changes from the anchor's.
        logs: As for `AnchoredGP`.
        local: As for `AnchoredGP`.
        sheared: As for `AnchoredGP`.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        theta: Array,
        anchor: int,
        others: Array,
        change: Array,
        logs: Array | None,
        *,
        local: bool = True,
        sheared: bool = False,
    ) -> None:
        self.anchor, self.others, self._change, self.centre = anchor, others, change, theta[anchor]
        self._space, self._tensor = surrogate.problem.parameters, surrogate.tensor
        bends = Bends(*map(self._tensor, _bend_scales(self._space, self.centre))) if local else None
        X, sizes = self.points(theta[others]), self._tensor(change)
        self.model = AnchoredGP(X, sizes, logs, bends=bends, local=local, sheared=sheared)

    @classmethod
    def around(
        cls,
        surrogate: Surrogate,
        theta: Array,
        anchor: int,
        changes: Callable[[Array], Array],
        logs: Array | None,
        *,
        local: bool = True,
        regional: bool = False,
        also: Array | bool = False,
    ) -> Self:
        """Fit one to the runs nearest an anchor, starting from any earlier ``logs``.

        ``changes`` gives those of some runs from the anchor, in units of the noise. The runs
        in the mask ``also`` are used however far away they are. A ``regional`` patch is for the
        whole region of those runs, so it leaves none of them out, and learns a shear.
        """
        space, (each, least, most) = surrogate.problem.parameters, _NEIGHBOURS
        distances = np.linalg.norm(space.difference(theta, theta[anchor]) / space.widths, axis=1)
        order = distances.argsort(kind="stable")
        others = order[(~surrogate.failed & (distances > 0))[order]]
        count = min(max(each * (space.dim + 1), least), most)
        if local:
            others = others[(np.arange(len(others)) < count) | (also & (distances > 0))[others]]
        if not regional:
            others = others[evenly(len(others), most)]
        found = surrogate.tensor(changes(others))
        sizes = squared_sizes(found).cpu().numpy()
        patch = cls(surrogate, theta, anchor, others, sizes, logs, local=local, sheared=regional)
        patch.model.fit(found, FIRST_FIT if logs is None else REFIT)
        return patch

    def offsets(self, theta: Array) -> Array:
        """Return how far parameters are from the anchor, in widths of the ranges."""
        return self._space.difference(theta, self.centre) / self._space.widths

    def points(self, theta: Array) -> torch.Tensor:
        """Return their offsets as the model's points."""
        return self._tensor(self.offsets(theta))

    def parameters(self, offsets: Array) -> Array:
        """Undo `offsets`, with no regard for the bounds."""
        return self.centre + offsets * self._space.widths

    def coefficients(self, changes: Array) -> Array:
        """Return the ``n x k`` coefficients of such changes."""
        return self.model.coefficients(self._tensor(changes)).cpu().numpy()

    @torch.inference_mode()
    def features(self, theta: Array) -> Array:
        """Return the ``g x n`` features of ``g x p`` parameters."""
        return self.model.features(self.points(theta)).cpu().numpy()

    @torch.inference_mode()
    def variance(self, theta: Array) -> Array:
        """Return the ``g`` factors on the coefficients' mean square that give the variance."""
        X = self.points(theta)
        return self.model.variance(X, self.model.features(X)).cpu().numpy()

    @torch.inference_mode()
    def jacobians(self, theta: Array, coefficients: Array) -> Array:
        """Return the ``g x k x p`` derivatives at ``g x p`` parameters, for some `coefficients`."""
        weights = self.model.weights(torch.from_numpy(coefficients).to(self.model.L))
        slopes = self.model.slopes(self.points(theta))
        return (slopes.mT @ weights).mT.cpu().numpy() / self._space.widths

    def state(self) -> dict[str, Any]:
        """Return the arguments that make it again, after the surrogate and its parameters."""
        return pack("patch", self, change=self._change, logs=self.model.logs)


def nearest_patch(patches: Sequence[Patch], theta: Array) -> list[tuple[int, Array]]:
    """Share out ``g x p`` parameters. Return the number of each patch in use, and its mask."""
    if len(patches) == 1:
        return [(0, np.ones(len(theta), dtype=bool))]
    which = np.argmin([(each.offsets(theta) ** 2).sum(1) for each in patches], axis=0)
    return [(i, which == i) for i in np.unique(which).tolist()]


class LocalSurrogate(Surrogate):
    """Answers from the nearest of its patches, which a planner supplies.

    Attributes:
        patches: One around each mode, the best first.
    """

    engine = "local"
    resolution = 1e-6

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.patches: list[Patch] = []
        self._outputs: dict[int, Array] = {}

    @property
    def fewest_trials(self) -> int:
        """As for `Surrogate`. Its error differs with the direction from the anchor."""
        return min(self.problem.parameters.dim + 2, 6)

    @property
    def can_predict(self) -> bool:
        """As for `Surrogate`."""
        return bool(self.patches)

    def least_inflation(self) -> float:
        """As for `Surrogate`. Each trial is a whole curve, so a few say much."""
        return _LEAST_INFLATION

    def plain_emulator(self) -> AnyEmulator:
        """Fit a stationary emulator of all the runs, which the patches do without."""
        whole = surrogate_for(self.problem, kernel=self.kernel, device=self.device)
        whole.runs, whole.box = self.successes, self.box
        return whole.emulator

    def adopt(self, patches: Sequence[Patch]) -> None:
        """Answer from these patches from now on."""
        self.patches, self._slices = list(patches), {}

    def focus(self, theta: Array, X: Array, scales: Array) -> None:
        """Centre the first patch near some parameters, for readings at ``X`` with these scales.

        The last one that was well away from them is kept beside it.
        """
        apart = [each for each in self.patches if abs(each.offsets(theta)).max() > _APART]
        self.adopt([self._patch_near(theta, X, scales), *apart[:1]])

    def centre_on(self, modes: Array, X: Array) -> None:
        """Have a patch near each of ``k x p`` parameters, for the scaled outputs at ``X``."""
        outputs = self.at(np.flatnonzero(~self.failed), self.match(X))
        scales = np.sqrt(outputs.var(0).mean(0)) + 1e-12 * abs(outputs).max() + 1e-150
        self.adopt([self._patch_near(each, X, scales) for each in modes])

    def cover(self, clusters: Sequence[Array], X: Array, scales: Array) -> None:
        """Have a patch in the middle of each cluster of ``g x p`` values, of all the runs among it.

        The other arguments are as for `focus`.
        """
        space = self.problem.parameters
        patches = dict[int, Patch]()
        for values in clusters:
            gaps = space.difference(values, values[0])
            middle = np.median(gaps, axis=0)
            reach = _BEYOND * np.linalg.norm((gaps - middle) / space.widths, axis=1).max()
            patch = self._patch_near(values[0] + middle, X, scales, reach)
            patches.setdefault(patch.anchor, patch)
        self.adopt([*patches.values()])

    def _patch_near(self, theta: Array, X: Array, scales: Array, reach: float = 0.0) -> Patch:
        """Fit a patch around the run nearest some parameters, regional over any ``reach``."""
        space, runs, matched = self.problem.parameters, self.parameters, self.match(X)
        distances = np.linalg.norm(space.difference(runs, theta) / space.widths, axis=1)
        anchor = int(np.where(self.failed, np.inf, distances).argmin())

        def changes(others: Array) -> Array:
            gaps = self.at(others, matched) - self.at([anchor], matched)
            return (gaps / scales).reshape(len(others), -1)

        logs = self.patches[0].model.logs if self.patches else None
        within = distances < reach
        return Patch.around(self, runs, anchor, changes, logs, regional=reach > 0, also=within)

    def errors_of(self, place: int) -> list[Array]:
        """As for `Surrogate`, summed over the points of each output."""
        theta = self.cube([self.runs[place].point])
        patch = self.patch_at(theta[0])
        rows = evenly(len(self.outputs(place)), _TESTED)
        anchor = self.outputs(patch.anchor)[rows]
        changes = np.array([(self.outputs(i)[rows] - anchor).ravel() for i in patch.others])
        coefficients = patch.coefficients(changes)
        predicted = anchor + (patch.features(theta) @ coefficients).reshape(anchor.shape)
        variances = patch.variance(theta) * (coefficients**2).mean(0).reshape(anchor.shape)
        return [((self.outputs(place)[rows] - predicted) ** 2).sum(0), variances.sum(0)]

    def patch_at(self, theta: Array) -> Patch:
        """Return the patch that answers for ``p`` parameters."""
        [(i, _)] = nearest_patch(self.patches, theta[None])
        return self.patches[i]

    def outputs(self, place: int) -> Array:
        """Return those of a run, `by_point`."""
        if place not in self._outputs:
            self._outputs[place] = self.by_point(self.runs[place])
        return self._outputs[place]

    def at(self, places: Sequence[int] | Array, matched: tuple[Array, Array]) -> Array:
        """Return some runs' ``runs x n x m`` outputs at the inputs that were matched."""
        return np.array([interpolate(self.outputs(i), matched) for i in places])

    def match(self, X: Array) -> tuple[Array, Array]:
        """Return the points that ``n x q`` inputs are interpolated from, and their weights."""
        if self.problem.curve is None:
            return np.zeros((len(X), 1, 1), dtype=int), np.ones((len(X), 1, 1))
        return self.problem.curve.match(X)

    def leave_one_out(self) -> list[Array]:
        """Cross-validate the best patch, on a sample of the points of its nearer runs."""
        patch, m = self.patches[0], len(self.problem.outputs)
        anchor = self.outputs(patch.anchor)
        rows = evenly(len(anchor), _SHOWN)
        Y = np.array([self.outputs(i)[rows] for i in patch.others])
        changes = self.tensor((Y - anchor[rows]).reshape(len(Y), -1))
        errors, variance = (e.cpu().numpy() for e in patch.model.leave_one_out(changes))
        variance = variance + (1e-12 * abs(Y).max()) ** 2 + 1e-300
        near = slice(max(2, len(Y) // 2))  # the runs are in order of distance
        return [e[near].reshape(-1, m) for e in (Y, Y - errors.reshape(Y.shape), variance)]

    def diagnose(self) -> EmulatorDiagnostics:
        """Summarise `leave_one_out`."""
        Y, mean, variance = map(self.tensor, self.leave_one_out())
        return EmulatorDiagnostics.from_predictions(Y, mean, variance, 0 * Y[0])

    def state(self) -> dict[str, Any]:
        """Return what has been learned, apart from the runs themselves."""
        patches = [each.state() for each in self.patches]
        return pack("local emulator", self, wild=sorted(self.wild), patches=patches)

    def restore(self, runs: Sequence[Run], state: Mapping[str, Any]) -> None:
        """Take up a `state` and the runs that it was of."""
        state = unpack("local emulator", state)
        self.runs[:], self.wild, self.box = runs, frozenset(state["wild"]), state["box"]
        theta = self.parameters
        self.adopt([Patch(self, theta, **unpack("patch", each)) for each in state["patches"]])

    def _slices_at(self, X: Array) -> Slices:
        return _LocalSlices(self, self.match(X))


class _LocalSlices(Slices):
    def __init__(self, surrogate: LocalSurrogate, matched: tuple[Array, Array]) -> None:
        self._patches, self._parts = surrogate.patches, []
        self.widths, spreads = surrogate.problem.parameters.widths, []
        for patch in self._patches:
            [anchor], changes = (surrogate.at(e, matched) for e in ([patch.anchor], patch.others))
            changes -= anchor
            self._parts.append((anchor, patch.coefficients(changes.reshape(len(changes), -1))))
            spreads.append(np.sqrt(np.einsum("rnm,rnm->rm", changes, changes).max(0) / len(anchor)))
        size = abs(self._parts[0][0]).max(0)
        self.spread = np.where(spreads[0] > 0, spreads[0], np.where(size > 0, size, 1.0))

    def mean(self, theta: Array) -> Array:
        result = np.empty((len(theta), *self._parts[0][0].shape))
        for rows, patch, anchor, coefficients in self._by_patch(theta):
            change = patch.features(theta[rows]) @ coefficients
            result[rows] = anchor + change.reshape(-1, *anchor.shape)
        return result

    def linearise(self, theta: Array) -> tuple[Array, Array]:
        [(i, _)] = nearest_patch(self._patches, theta[None])
        anchor, coefficients = self._parts[i]
        [jacobian] = self._patches[i].jacobians(theta[None], coefficients)
        return self.mean(theta[None])[0], jacobian.reshape(*anchor.shape, -1)

    def variance(self, theta: Array) -> Array:
        result = np.empty((len(theta), *self._parts[0][0].shape))
        for rows, patch, anchor, coefficients in self._by_patch(theta):
            sizes = (coefficients**2).mean(0).reshape(anchor.shape)
            result[rows] = patch.variance(theta[rows])[:, None, None] * sizes
        return result

    def typical_variance(self, theta: Array) -> Array:
        result = np.empty((len(theta), len(self.spread)))
        for rows, patch, anchor, coefficients in self._by_patch(theta):
            sizes = (coefficients**2).mean(0).reshape(anchor.shape).mean(0)
            result[rows] = np.outer(patch.variance(theta[rows]), sizes)
        return result

    def error_factor(self, theta: Array) -> Array:
        factors = []
        for rows, patch, anchor, coefficients in self._by_patch(theta):
            share = patch.variance(theta[rows]).sum() / len(theta) / len(coefficients)
            factors.append(np.sqrt(share) * coefficients.T.reshape(*anchor.shape, -1))
        return np.concatenate(factors, axis=-1)

    def joint(self, theta: torch.Tensor) -> Joint:
        flat, parts = theta.detach().reshape(-1, theta.shape[-1]).cpu().numpy(), []
        mean, variance = theta.new_zeros(()), theta.new_zeros(())
        for rows, patch, anchor, coefficients in self._by_patch(flat):
            offsets = theta.new_tensor(patch.offsets(flat)).view_as(theta)
            offsets = offsets + (theta - theta.detach()) / theta.new_tensor(self.widths)
            features, covariance = patch.model.joint(offsets)
            C, own = (
                theta.new_tensor(coefficients),
                theta.new_tensor(rows).view(*theta.shape[:-1], 1),
            )
            mean = mean + own * (theta.new_tensor(anchor).flatten() + features @ C)
            sizes = covariance.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
            variance = variance + own * sizes * C.square().mean(0)
            parts.append((own * safe_cholesky(covariance)[0], C / len(C) ** 0.5))
        shape, ranks = self._parts[0][0].shape, [len(C) for _, C in parts]

        def errors(normal: torch.Tensor) -> torch.Tensor:
            pairs = zip(parts, normal.split(ranks, dim=-1), strict=True)
            return torch.stack([root @ z @ C for (root, C), z in pairs]).sum(0).unflatten(-1, shape)

        return Joint(mean.unflatten(-1, shape), variance.unflatten(-1, shape), sum(ranks), errors)

    def _by_patch(self, theta: Array) -> list[tuple[Array, Patch, Array, Array]]:
        """Return the mask of the values that each patch answers for, with the patch's parts."""
        shared = nearest_patch(self._patches, theta)
        return [(rows, self._patches[i], *self._parts[i]) for i, rows in shared]
