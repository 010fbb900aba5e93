import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.utils.datasets import SupervisedDataset

import botwin as bt
from botwin import acquisition
from botwin.acquisition import CalibrationIMSE, LogRootFindingEI
from tests.acquisition.contract import fitted, scaled

X = scaled([[0.3, 0.6], [0.7, 0.2]])
FIELD = {"field_X": X[:, :1], "field_Y": X[:, :1] + 5, "noise": torch.eye(2)}
OPTIONS = {
    "CalibrationIMSE": {"theta": X[0, 1:], "X_ref": X[:, :1]},
    "DataWorth": {"targets": X[:, 1], "noise": torch.ones(1), "theta": X[:, 1:]},
    "EmulatorVariance": {},
    "FieldEIVAR": {**FIELD, "theta": X[0, 1:], "X_ref": X[:, :1]},
    "LogKnowledgeGradient": {"X_ref": X},
    "LogLocalTime": {"target": 5.0},
    "LogRootFindingEI": {"best_f": 6.0, "target": 5.0},
    "LogRootFindingPI": {"best_f": 6.0, "target": 5.0},
    "PosteriorEIVAR": {**FIELD, "theta_ref": X[:, 1:]},
    "RootFindingUCB": {"target": 5.0},
}


def points_of(name):
    return X[:, :1] if name == "DataWorth" else X  # which measures at the design inputs alone


@pytest.mark.parametrize("name", [name for name in acquisition.__all__ if name[0].isupper()])
def test_each_criterion_has_a_constructor_that_drops_nothing(name):
    points = points_of(name)
    criterion, options = (
        getattr(acquisition, name),
        {"model": fitted("stock"), "X_pending": points[:1], **OPTIONS[name]},
    )
    construct = get_acqf_input_constructor(criterion)
    built = criterion(**construct(**options, bounds=[(0, 1)] * 2, objective=None, X_baseline=X))
    assert built(points[1:]) == criterion(**options)(points[1:])
    with pytest.raises(bt.SettingError, match="constraints"):
        construct(**options, constraints=[lambda Y: Y])


def test_the_best_value_comes_from_the_data_and_an_objective_is_not_ignored():
    model, negated = fitted("stock"), ScalarizedPosteriorTransform(-torch.ones(1).double())
    data = SupervisedDataset(
        X, X.new_tensor([[9.0], [4.0]]), feature_names=["a", "b"], outcome_names=["y"]
    )
    assert get_acqf_input_constructor(LogRootFindingEI)(model, data, target=5.0)["best_f"] == 4
    with pytest.raises(bt.SettingError, match="objective"):
        get_acqf_input_constructor(CalibrationIMSE)(model, posterior_transform=negated)


def test_training_data_may_be_a_dict():
    data = {
        name: SupervisedDataset(X, X.new_tensor(Y), feature_names=["a", "b"], outcome_names=[name])
        for name, Y in {"y": [[9.0], [4.0]], "z": [[1.0], [2.0]]}.items()
    }
    total = ScalarizedPosteriorTransform(torch.ones(2).double())
    construct = get_acqf_input_constructor(LogRootFindingEI)
    assert construct(fitted("stock"), data, posterior_transform=total, target=5.0)["best_f"] == 6
