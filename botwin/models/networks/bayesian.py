"""Bayesian neural networks of one hidden layer, as BoTorch ensemble models."""

import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np
import torch
from botorch.models.ensemble import EnsembleModel
from torch import Tensor

from botwin.errors import DataError, SamplerWarning, SettingError, warn
from botwin.models.networks.draws import ClassificationDraw, RegressionDraw
from botwin.models.tensors import as_runs, as_tensor
from botwin.problem.identity import digest
from botwin.problem.ranges import Array
from botwin.problem.settings import check_choice, check_count, check_probability, resolve_seed
from botwin.sampling import hmc
from botwin.sampling.mixture import normal_mixture_quantile

_SHARPNESS = 1.5  # the prior spread of a hidden unit's input, for standardised inputs
_LEAST_NOISE = 0.003  # of the output's spread


class _Network(EnsembleModel):
    """Weights are held standardised, so that their prior is a standard normal."""

    weights: Tensor

    def __init__(self, X: Tensor, hidden: int, spreads: list[float], centres: list[float]) -> None:
        super().__init__()
        self.hidden, spread = check_count("hidden", hidden), X.std(0, correction=0)
        self.register_buffer("x_centre", X.mean(0))
        self.register_buffer("x_scale", torch.where(spread > 0, spread, 1.0))
        self.register_buffer("inputs", (X - self.x_centre) / self.x_scale)
        self.register_buffer("spreads", X.new_tensor(spreads))
        self.register_buffer("centres", X.new_tensor(centres))
        d, k = X.shape[1], len(spreads)
        self._sizes = [d * hidden, hidden, hidden * k, k]
        self.register_buffer("weights", X.new_empty(0, sum(self._sizes)))

    @torch.no_grad()
    def fit(
        self, *, method: str = "hmc", chains: int = 8, effort: float = 1.0, seed: int | None = None
    ) -> Self:
        """Sample the weights' posterior in place, on the data's device, in time linear in the rows.

        Args:
            method: ``"hmc"`` runs Hamiltonian Monte Carlo from an anchored ensemble, and keeps 16
                draws of each chain. ``"ensemble"`` stops at the ensemble, which is quicker, and
                warns that its spread means little.
            chains: How many run at once.
            effort: A factor on the length of the chains.
            seed: Makes the fit repeatable. By default it is drawn from torch's own generator.
        """
        check_choice("method", method, ["hmc", "ensemble"])
        inputs = self.inputs.float()  # ample for sampling, and twice as fast
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else resolve_seed(seed)
        generator = torch.Generator(inputs.device).manual_seed(seed)
        shape = check_count("chains", chains), self.weights.shape[1]
        anchors = torch.randn(shape, generator=generator, dtype=inputs.dtype, device=inputs.device)

        def loss(w: Tensor) -> Tensor:
            return self._loss(self._outputs(w, inputs)).sum(1)

        drawn = hmc.anchored(loss, anchors, 300)
        if method == "hmc":
            drawn = hmc.hamiltonian(loss, drawn, max(32, round(72 * effort)), 16, generator)
        else:
            warn(
                SamplerWarning(
                    "An ensemble's spread is no posterior: a classifier's intervals are far too "
                    'narrow, and a regressor\'s far too wide. Use method="hmc" for uncertainty.'
                )
            )
        self.weights = drawn.to(self.inputs)
        return self

    def instance(self, rng: np.random.Generator) -> Any:
        """Return one of the sampled networks as a fixed, picklable function of NumPy arrays."""
        first, bias, second, offset = self._layers(
            self._sampled()[[rng.integers(len(self.weights))]]
        )
        first = first[0] / self.x_scale.unsqueeze(1)
        parts = first, bias[0, 0] - self.x_centre @ first, second[0], offset[0, 0]
        return self._draw(*(each.cpu().numpy() for each in parts))

    @property
    def fingerprint(self) -> str:
        """A digest of the draws."""
        return digest(self._sampled().float().cpu().numpy())

    @abstractmethod
    def _loss(self, outputs: Tensor) -> Tensor:
        """Return ``c x n`` negative log likelihoods of ``c x n x k`` outputs."""

    @abstractmethod
    def _draw(self, first: Array, bias: Array, second: Array, offset: Array) -> Any: ...

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any) -> None:
        """Take any number of draws and of rows. The first release saved no ``y_scale``."""
        for name, own in self._buffers.items():
            saved = state_dict.get(prefix + name)
            if saved is None and name == "y_scale":
                state_dict[prefix + name] = own
            elif saved is not None and name in ("weights", "inputs", "targets"):
                self._buffers[name] = own.new_empty(len(saved), *own.shape[1:])
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _sampled(self) -> Tensor:
        if not len(self.weights):
            raise SettingError("The network has not been fitted. Call its fit() first.")
        return self.weights

    def _layers(self, w: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        (first, bias, second, offset), c, spreads = (
            w.split(self._sizes, 1),
            len(w),
            self.spreads.to(w),
        )
        return (
            first.view(c, -1, self.hidden) * (_SHARPNESS / math.sqrt(len(self.x_scale))),
            bias.unsqueeze(1) * _SHARPNESS,
            second.view(c, self.hidden, -1) * (spreads / math.sqrt(self.hidden)),
            (offset * spreads + self.centres.to(w)).unsqueeze(1),
        )

    def _outputs(self, w: Tensor, inputs: Tensor) -> Tensor:
        first, bias, second, offset = self._layers(w)
        hidden = torch.baddbmm(bias, inputs.expand(len(w), -1, -1), first).tanh()
        return torch.baddbmm(offset, hidden, second)

    def _at(self, X: Tensor) -> Tensor:
        """Return ``batch x s x n x k`` outputs at ``batch x n x d`` points."""
        if X.shape[-1] != len(self.x_scale):
            raise SettingError(f"The network has {len(self.x_scale)} inputs, not {X.shape[-1]}.")
        inputs = ((X.to(self.inputs) - self.x_centre) / self.x_scale).flatten(0, -2)
        parts = [self._outputs(self._sampled(), part) for part in inputs.split(512)]
        return torch.cat(parts, 1).unflatten(1, X.shape[:-1]).movedim(0, -3)


class BayesianRegressor(_Network):
    """``y ~ N(f(x), σ(x)²)``, with f and ``log σ`` the two outputs of a tanh network.

    Its BoTorch posterior is that of f.

    Args:
        train_X: ``n x d`` inputs, in any units and on any device.
        train_Y: ``n`` or ``n x 1`` outputs.
        hidden: The number of hidden units.

    Examples:
        >>> X = torch.linspace(0, 1, 40).unsqueeze(1)
        >>> net = BayesianRegressor(X, 3 * X, hidden=8).fit(effort=0.3, seed=0)
        >>> round(float(net.instance(np.random.default_rng(0))([0.5])), 1)
        1.5
    """

    _num_outputs = 1

    def __init__(self, train_X: Any, train_Y: Any, *, hidden: int = 128) -> None:
        X, Y = as_runs(train_X, train_Y)
        if Y.shape[1] != 1:
            raise DataError(f"A regressor has one output, not {Y.shape[1]}.")
        super().__init__(X, hidden, spreads=[2.0, 1.0], centres=[0.0, -1.0])
        centre, scale = float(Y.mean()), float(Y.std(correction=0)) or 1.0
        self.register_buffer("y_scale", X.new_tensor([centre, scale]))
        self.register_buffer("targets", (Y[:, 0] - centre) / scale)

    def forward(self, X: Tensor) -> Tensor:
        """Return ``batch x s x n x 1`` means at ``batch x n x d`` points, one for each draw."""
        return self.y_scale[0] + self.y_scale[1] * self._at(X)[..., :1]

    @torch.no_grad()
    def interval(self, X: Any, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return the ``n`` lower and upper ends for new readings at ``n x d`` points."""
        tail = (1 - check_probability("level", level)) / 2
        outputs = self._at(as_tensor("X", X, self.inputs.device))
        mean, log_noise = np.moveaxis(outputs.cpu().numpy(), -1, 0)
        noise = np.exp(log_noise) + _LEAST_NOISE
        ends = np.array([normal_mixture_quantile(mean, noise, p) for p in (tail, 1 - tail)])
        lower, upper = self.y_scale[0] + self.y_scale[1] * outputs.new_tensor(ends)
        return lower, upper

    def _loss(self, outputs: Tensor) -> Tensor:
        noise = outputs[..., 1].exp() + _LEAST_NOISE
        return ((self.targets.to(outputs) - outputs[..., 0]) / noise).square() / 2 + noise.log()

    def _draw(self, first: Array, bias: Array, second: Array, offset: Array) -> RegressionDraw:
        centre, size = self.y_scale.tolist()
        scale, shift = np.array([size, 1]), np.array([centre, math.log(size)])
        return RegressionDraw(
            first, bias, second * scale, offset * scale + shift, _LEAST_NOISE * size
        )


class BayesianClassifier(_Network):
    """The softmax of a tanh network. Its BoTorch posterior is that of the classes' probabilities.

    Args:
        train_X: ``n x d`` inputs, in any units and on any device.
        train_Y: ``n`` labels of any kind.
        hidden: The number of hidden units.
        classes: All the labels that are possible. By default, those in the data.

    Attributes:
        classes: The labels, in the order of the outputs.
    """

    def __init__(
        self, train_X: Any, train_Y: Any, *, hidden: int = 128, classes: Any = None
    ) -> None:
        labels = np.ravel(train_Y.cpu() if isinstance(train_Y, Tensor) else train_Y)
        self.classes = np.unique(labels if classes is None else classes)
        if len(self.classes) < 2 or not np.isin(labels, self.classes).all():
            raise DataError(
                "A classifier needs two classes or more, which include every label. Name any that "
                "the data lacks with classes=."
            )
        X, Y = as_runs(train_X, self.classes.searchsorted(labels))
        self._num_outputs = k = len(self.classes)
        super().__init__(X, hidden, spreads=[3.0] * k, centres=[0.0] * k)
        self.register_buffer("targets", Y.long())

    def forward(self, X: Tensor) -> Tensor:
        """Return ``batch x s x n x k`` probabilities at ``batch x n x d`` points."""
        return self._at(X).softmax(-1)

    def _loss(self, outputs: Tensor) -> Tensor:
        chosen = outputs.gather(-1, self.targets.expand(len(outputs), -1, -1))
        return outputs.logsumexp(-1) - chosen[..., 0]

    def _draw(self, first: Array, bias: Array, second: Array, offset: Array) -> ClassificationDraw:
        return ClassificationDraw(first, bias, second, offset, self.classes)
