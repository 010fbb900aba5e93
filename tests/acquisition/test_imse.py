import pytest
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.models import SingleTaskGP
from torch.testing import assert_close

import botwin as bt
from botwin.acquisition import CalibrationIMSE
from botwin.models import Emulator
from tests.acquisition.contract import AcquisitionContract, fitted, refitted, scaled
from tests.helpers import sobol, wave

REFERENCE = scaled(torch.stack([torch.linspace(0, 1, 15), torch.full((15,), 0.6)], dim=1))
THETA, X_REF = REFERENCE[0, 1:], REFERENCE[:, :1]


class TestCalibrationIMSE(AcquisitionContract):
    def build(self, model, **options):
        return CalibrationIMSE(model, theta=THETA, X_ref=X_REF, **options)

    def brute_force(self, model, X):
        fall = (
            model.posterior(REFERENCE).variance - refitted(model, X).posterior(REFERENCE).variance
        )
        return fall.mean(0).sum().log()


def test_it_is_botorchs_integrated_variance_less_the_present_one():
    model, X = fitted("stock"), scaled(sobol(10, 2, seed=1)).unsqueeze(1)
    expected = model.posterior(REFERENCE).variance.mean() + qNegIntegratedPosteriorVariance(
        model, REFERENCE
    )(X)
    assert_close(CalibrationIMSE(model, THETA, X_REF)(X).exp(), expected)


def test_scaling_the_outputs_only_shifts_the_score():
    Z, X = sobol(14, 2), sobol(9, 2, seed=1).unsqueeze(1)
    one, small = (
        CalibrationIMSE(Emulator(Z, s * wave(Z)).fit(), [0.6], Z[:, :1])(X) for s in (1, 1e-6)
    )
    assert_close(small, one + torch.tensor(1e-12).log(), atol=1e-4, rtol=0)


def test_weights_pick_out_an_output():
    model, X = fitted("emulator, two outputs"), scaled(sobol(2, 2, seed=1))
    fall = model.posterior(REFERENCE).variance - refitted(model, X).posterior(REFERENCE).variance
    assert_close(
        CalibrationIMSE(model, THETA, X_REF, weights=[2, 0])(X).exp()[0], 2 * fall[:, 0].mean()
    )


def test_what_it_cannot_use_is_refused():
    Z = sobol(8, 2)
    with pytest.raises(bt.SettingError, match="3 columns, but the model has 2"):
        CalibrationIMSE(fitted("emulator"), [1, 2], X_REF)
    with pytest.raises(bt.SettingError, match="not a batch"):
        CalibrationIMSE(SingleTaskGP(Z.expand(2, -1, -1), wave(Z).expand(2, -1, -1)), THETA, X_REF)
    with pytest.raises(bt.SettingError, match="must be a BoTorch model"):
        CalibrationIMSE(wave, THETA, X_REF)
