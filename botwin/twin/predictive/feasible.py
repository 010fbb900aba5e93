"""The feasible parameters nearest an anchor (eq. 4), found by root finding on the discrepancy."""

from collections.abc import Callable

import numpy as np

from botwin.data.tables import beside
from botwin.problem.problem import Problem
from botwin.problem.ranges import Array
from botwin.roots.planner import CRITERIA, RootOptions, RootPlanner, first_design
from botwin.simulation.loop import DesignLoop
from botwin.simulation.runs import Run
from botwin.simulation.task import as_task
from botwin.surrogate.surrogate import Surrogate
from botwin.twin.predictive.options import PredictiveContext

_TOLERANCE = 0.002  # of a range: far below what α and γ then do to the answer


class Search:
    """One search over the parameters. A discrepancy that is never negative is minimised.

    Attributes:
        design: The ``k x p`` values to evaluate first: an even spread, then the anchor if it is one
            of them.
    """

    def __init__(
        self, context: PredictiveContext, anchor: Array | None, *, with_anchor: bool
    ) -> None:
        space, options = context.surrogate.problem.parameters, context.options
        self._space, self._options, self._anchor = space, options, anchor
        self._problem = Problem(None, parameters=space, outputs=list(beside({"gap": None}, space)))
        self._surrogate = Surrogate(
            self._problem, kernel="matern52", device=context.surrogate.device
        )
        self.design = first_design(space.periodic, options.budget // 2, options.seed)
        self._anchored = with_anchor and anchor is not None
        if self._anchored and anchor is not None:
            self.design = np.vstack([self.design[abs(self.design - anchor).max(1) > 1e-9], anchor])

    def nearest_feasible(
        self, first: Array, discrepancy: Callable[[Array], Array], slack: float = 0.0
    ) -> Array | None:
        """Return the answer, or None if the discrepancy does not depend on the parameters.

        Args:
            first: The discrepancy at the `design`, with NaN where the simulator failed.
            discrepancy: Gives it at ``k x p`` other values.
            slack: The share of its least size within which it is feasible, whatever α is.
        """
        options, sizes = self._options, abs(first[~np.isnan(first)])
        if len(sizes) < 2 or np.nanmax(first) - np.nanmin(first) <= 1e-9 * sizes.max():
            return None
        settings = RootOptions(
            0.0, len(first), CRITERIA["ucb"], True, options.published, _TOLERANCE, options.seed
        )
        planner = RootPlanner(self._surrogate, settings)
        loop = DesignLoop(as_task(self._problem), planner, self._surrogate.runs, options.budget)
        self._tell(loop, [self._space.point(row) for row in self.design], first)
        sure = (
            self._anchored
            and not options.published
            and abs(first[-1]) <= options.alpha * sizes.max()
        )
        while not sure and (points := loop.ask(1)):
            self._tell(loop, points, discrepancy(self._surrogate.cube(points)))
        return self._choose(planner, slack)

    def _tell(self, loop: DesignLoop, points: list[dict[str, float]], values: Array) -> None:
        for point, value in zip(points, values.tolist(), strict=True):
            loop.tell(Run(point, None if np.isnan(value) else (value,)))

    def _choose(self, planner: RootPlanner, slack: float) -> Array:
        survey, anchor, options = planner.survey, self._anchor, self._options
        sizes = abs(survey.gaps)
        if anchor is None:
            return survey.X[survey.best]
        kappa = sizes.min() + max(options.alpha * np.ptp(sizes), slack * sizes.min())
        steps = self._space.difference(survey.X[sizes <= kappa], anchor)
        step = steps[np.linalg.norm(steps, axis=1).argmin()]
        if options.published or abs(step).max() < 1e-9:
            return self._space.confine(anchor + step)
        line = self._space.confine(anchor + np.linspace(0, 1, 101)[:, None] * step)
        return line[np.append(abs(survey.predict(line[:-1])[0]) <= kappa, True).argmax()]
