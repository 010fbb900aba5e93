"""A model that the user supplies, standing where an `Emulator` would.

It is a function of the runs alone: it is fitted afresh whenever they change, under a seed that
depends only on their number. So nothing of it has to be saved.
"""

from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from typing import Any, Self, TypeAlias

import torch
from botorch.models.model import Model, ModelList
from botorch.posteriors import Posterior
from botorch.utils.sampling import manual_seed
from torch import Tensor

from botwin.errors import BotwinWarning, SettingError
from botwin.models.gp.diagnostics import EmulatorDiagnostics
from botwin.models.gp.factorisation import Factorisation
from botwin.models.gp.implicit import PosteriorFactorisation, factorisation_of
from botwin.models.gp.posteriors import independent_normals
from botwin.problem.identity import digest

Fit: TypeAlias = Callable[[Tensor, Tensor], Model]

_FOLDS = 4  # of a cross-validation, each of which costs a fit
# A model may state no error at all. So it is given a little, for its tests to scale up: this
# variance, and this share of its mean square miss at its own runs.
_FLOOR = 1e-12, 0.01
_EXAMPLE = (
    "It must be a function like lambda train_X, train_Y: SingleTaskGP(train_X, train_Y), which "
    "fits the model before it returns it."
)


class Fitter:
    """Calls the user's function, checks what it returns, and remembers the latest few fits.

    Args:
        fit: Takes ``n x d`` points of the unit cube and ``n x m`` standardised outputs.
        seed: With the number of runs, it seeds torch for the length of the call.
    """

    def __init__(self, fit: Fit, seed: int = 0) -> None:
        if isinstance(fit, Model) or not callable(fit):
            raise SettingError(f"model cannot be {fit!r:.60}. {_EXAMPLE}")
        self._fit, self.seed = fit, seed
        self._by_column = False
        self._latest: dict[str, Model] = {}

    def __call__(self, X: Tensor, Y: Tensor) -> Model:
        """Return the fit. A function that cannot take several outputs is given one at a time."""
        key = digest(X.cpu().numpy(), Y.cpu().numpy())
        if key not in self._latest:
            self._latest = dict([*self._latest.items()][-_FOLDS - 1 :]) | {key: self._fitted(X, Y)}
        return self._latest[key]

    def _fitted(self, X: Tensor, Y: Tensor) -> Model:
        if not self._by_column:
            try:
                return self._checked(X, Y)
            except SettingError:
                if Y.shape[1] == 1:
                    raise
        members = [self._checked(X, column) for column in Y.split(1, dim=1)]
        self._by_column = True
        return ModelList(*members)

    def _checked(self, X: Tensor, Y: Tensor) -> Model:
        given = f"{len(X)} runs of {X.shape[1]} columns and {Y.shape[1]} outputs"
        try:
            with torch.inference_mode(False), manual_seed((self.seed + len(X)) % 2**63):
                model = self._fit(X.clone(), Y.clone())
                if not isinstance(model, Model):
                    raise SettingError(f"model returned {model!r:.60}, not a model. {_EXAMPLE}")
                with torch.no_grad():
                    mean = factorisation_of(model.eval(), X.shape[1]).predict(X[:2])[0]
        except (SettingError, BotwinWarning):
            raise
        except Exception as error:
            raise SettingError(
                f"model failed on {given}, with {type(error).__name__}: {error}"
            ) from error
        if mean.shape[1] != Y.shape[1]:
            raise SettingError(f"model was given {given}, but its model has {mean.shape[1]}.")
        if not mean.isfinite().all():
            raise SettingError(f"model was given {given}, and its model predicts NaN.")
        return model


class SuppliedEmulator(Model):
    """The user's model of some runs, with its outputs in their own units again.

    It is fitted when it is first needed.

    Args:
        fitter: The user's function.
        train_X: ``n x d`` points of the unit cube.
        train_Y: ``n x m`` outputs.
        noisy: Whether the simulator is stochastic, so that the model's noise is a run's own.
    """

    kernel = "auto"

    def __init__(self, fitter: Fitter, train_X: Tensor, train_Y: Tensor, *, noisy: bool) -> None:
        super().__init__()
        self._fitter, self._X, self._Y, self.noisy = fitter, train_X, train_Y, noisy

    @property
    def num_outputs(self) -> int:
        """The number of outputs."""
        return self._Y.shape[1]

    @property
    def batch_shape(self) -> torch.Size:
        """It is a single model."""
        return torch.Size()

    @property
    def model(self) -> Model:
        """The user's own, of the standardised outputs."""
        offset, scale = self._standardisation
        return self._fitter(self._X, (self._Y - offset) / scale)

    @cached_property
    def factorisation(self) -> Factorisation:
        """Its mean and covariance, in the form that the criteria take."""
        offset, scale = self._standardisation
        found = copy(factorisation_of(self.model, self._X.shape[1]))
        vars(found).pop("product", None)
        if isinstance(found, PosteriorFactorisation):
            misses = found.mean(self._X).T - (self._Y - offset) / scale
            found.floor = _FLOOR[0] + _FLOOR[1] * misses.square().mean(0) * (not self.noisy)
        found.offset, found.scale = offset + scale * found.offset, scale * found.scale
        return found

    @property
    def scatter(self) -> Tensor:
        """The ``m`` variances of a run about the mean. A deterministic simulator's has none."""
        return self.factorisation.noise * self.factorisation.scale.square() * self.noisy

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """Return the normal with the model's moments at ``batch x q x d`` points."""
        mean, covariance = self.factorisation.joint(X)
        if observation_noise is not False:
            noise = self.scatter if observation_noise is True else observation_noise
            covariance = covariance + torch.diag_embed(noise.expand_as(mean).mT)
        if output_indices is not None:
            mean, covariance = mean[..., output_indices], covariance[..., output_indices, :, :]
        posterior = independent_normals(mean, covariance)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def fit(self, *, quick: bool = False) -> Self:
        """Do nothing yet."""
        return self

    def update(self, X: Tensor, Y: Tensor) -> Self:
        """Add ``k x d`` points and their ``k x m`` outputs in place."""
        self._X, self._Y = torch.cat([self._X, X]), torch.cat([self._Y, Y])
        self.__dict__.pop("factorisation", None)
        return self

    def hyperparameters(self) -> dict[str, Any]:
        """Return none, since it is fitted again from the runs."""
        return {}

    def restore(self, saved: Mapping[str, Any]) -> Self:
        """Do nothing, likewise."""
        return self

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the ``n x m`` mean and variance of each run, from a fit that lacked a fold."""
        mean, variance = torch.empty_like(self._Y), torch.empty_like(self._Y)
        folds = torch.arange(len(self._X), device=self._X.device) % _FOLDS
        for held in (folds == each for each in folds.unique()):
            rest = SuppliedEmulator(self._fitter, self._X[~held], self._Y[~held], noisy=self.noisy)
            mean[held], variance[held] = rest.factorisation.predict(self._X[held])
        least = (torch.finfo(mean.dtype).eps * self._standardisation[1]).square()
        return mean, variance + self.scatter + least

    def diagnose(self) -> EmulatorDiagnostics:
        """Cross-validate it against its own runs."""
        return EmulatorDiagnostics.from_predictions(self._Y, *self.leave_one_out(), self.scatter)

    @property
    def _standardisation(self) -> tuple[Tensor, Tensor]:
        offset, spread = self._Y.mean(0), self._Y.std(0, correction=min(1, len(self._Y) - 1))
        size = torch.where(offset == 0, 1.0, offset.abs())
        return offset, torch.where(spread > 1e-14 * offset.abs(), spread, size)
