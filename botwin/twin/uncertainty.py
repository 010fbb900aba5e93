"""The posterior of a twin that holds one estimate: the paper's, and the predictive one."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from botwin.problem.ranges import Array, Space
from botwin.sampling.points import matrix_root, redrawn


@dataclass(frozen=True)
class Uncertainty:
    """A Student t around the estimate.

    Attributes:
        theta: The ``p`` parameters in the unit cube.
        covariance: Their ``p x p`` covariance.
        dof: The degrees of freedom.
    """

    theta: Array
    covariance: Array
    dof: float

    @property
    def modes(self) -> Array:
        """The estimate alone."""
        return self.theta[None]

    def intervals(self, space: Space, level: float) -> dict[str, tuple[float, float]]:
        """Return each parameter's interval in the user's units."""
        reach = stdtrit(self.dof, 0.5 + level / 2) * np.sqrt(self.covariance.diagonal().clip(0))
        reach = np.minimum(reach, np.where(space.periodic, 0.5, 1.0))
        return space.intervals(self.theta + np.array([-reach, reach]))

    def sample(self, space: Space, count: int, rng: np.random.Generator) -> Array:
        """Return ``count x p`` draws of the Student t, those that are not valid drawn again."""
        root = matrix_root(self.covariance)

        def draw(count: int) -> Array:
            stretch = np.sqrt(self.dof / rng.chisquare(self.dof, (count, 1)))
            return self.theta + stretch * rng.standard_normal((count, space.dim)) @ root

        return redrawn(space, draw, count, self.theta)

    def log_density(self, space: Space, theta: Array) -> Array:
        """Return the log density at ``g x p`` values, up to a constant."""
        gaps = space.difference(theta, self.theta)
        squares = (gaps @ np.linalg.pinv(self.covariance) * gaps).sum(1)
        logs = -(self.dof + space.dim) / 2 * np.log1p(squares / self.dof)
        return np.where(space.contains(theta) & space.allows(space.confine(theta)), logs, -np.inf)
