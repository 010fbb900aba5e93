"""BoTorch models that botwin did not make, each of which fits in a moment."""

import torch
from botorch.models import ModelListGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.ensemble import EnsembleModel
from gpytorch.kernels import MaternKernel
from gpytorch.means import LinearMean


def stock(X, Y):
    batch = torch.Size([Y.shape[1]] if Y.shape[1] > 1 else [])
    kernel = MaternKernel(batch_shape=batch).initialize(lengthscale=2.0)
    mean = LinearMean(X.shape[1], batch_shape=batch)
    return SingleTaskGP(X, Y, torch.full_like(Y, 1e-6), covar_module=kernel, mean_module=mean)


def listed(X, Y):
    return ModelListGP(*(stock(X, column) for column in Y.split(1, dim=1)))


def variational(X, Y):
    """Take one output, and put the variational distribution at its optimum in closed form."""
    model = SingleTaskVariationalGP(X, Y, inducing_points=X[:24].clone())
    model.likelihood.noise, model.model.covar_module.lengthscale = 1e-3, 1.0
    strategy = model.model.variational_strategy
    with torch.no_grad():
        kernel, Z = model.model.covar_module, strategy.inducing_points
        eye = torch.eye(len(Z), dtype=X.dtype)
        A = torch.linalg.solve(
            torch.linalg.cholesky(kernel(Z).to_dense() + 1e-6 * eye), kernel(Z, X).to_dense()
        )
        covariance = torch.linalg.inv(eye + A @ A.T / 1e-3)
        fitted = strategy._variational_distribution
        fitted.variational_mean.copy_((covariance @ A @ Y / 1e-3).view(len(Z)))
        fitted.chol_variational_covar.copy_(torch.linalg.cholesky((covariance + covariance.T) / 2))
        strategy.variational_params_initialized.fill_(1)
    return model


class RandomFeatures(EnsembleModel):
    def __init__(self, X, Y):
        super().__init__()
        self._num_outputs = Y.shape[1]
        self.register_buffer("first", torch.randn(6, X.shape[1] + 1, 60, device=X.device).to(X))
        H = self.hidden(X)
        gram = H @ H.mT + 1e-7 * torch.eye(len(X), device=X.device)
        self.register_buffer("second", H.mT @ torch.linalg.solve(gram, Y.expand(6, -1, -1)))

    def hidden(self, X):
        return ((X - 0.5).unsqueeze(-3) @ self.first[:, 1:] + self.first[:, :1] / 2).tanh()

    def forward(self, X):
        return self.hidden(X) @ self.second


def ensemble(X, Y):
    return RandomFeatures(X, Y)


class ModestPolynomial(EnsembleModel):
    """A close fit in one column, with error bars that are far too wide."""

    def __init__(self, X, Y):
        super().__init__()
        self._num_outputs, self.powers = Y.shape[1], torch.arange(6)
        self.coefficients = torch.linalg.lstsq(X**self.powers, Y).solution

    def forward(self, X):
        mean = X**self.powers @ self.coefficients
        return torch.stack([mean - 0.01, mean + 0.01], dim=-3)


def plane(X, Y):
    """Return a model that is far too simple, and states no error."""
    weights = torch.linalg.lstsq(torch.nn.functional.pad(X, (0, 1), value=1), Y).solution
    return GenericDeterministicModel(lambda Z: Z @ weights[:-1] + weights[-1], Y.shape[1])
