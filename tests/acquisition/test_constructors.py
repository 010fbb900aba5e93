import warnings

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.utils.datasets import SupervisedDataset

import botwin as bt
from botwin import acquisition
from botwin.acquisition import CalibrationIMSE, LogRootFindingEI, RootFindingUCB
from tests.acquisition.contract import fitted, scaled

X = scaled([[0.3, 0.6], [0.7, 0.2]])
FIELD = {"field_X": X[:, :1], "field_Y": X[:, :1] + 5, "noise": torch.eye(2)}
OPTIONS = {
    "CalibrationIMSE": {"theta": X[0, 1:], "X_ref": X[:, :1]},
    "EmulatorVariance": {},
    "FieldEIVAR": {**FIELD, "theta": X[0, 1:], "X_ref": X[:, :1]},
    "LogKnowledgeGradient": {"X_ref": X},
    "LogLocalTime": {"target": 5.0},
    "LogRootFindingEI": {"best_f": 6.0, "target": 5.0},
    "LogRootFindingPI": {"best_f": 6.0, "target": 5.0},
    "PosteriorEIVAR": {**FIELD, "theta_ref": X[:, 1:]},
    "RootFindingUCB": {"target": 5.0},
}


@pytest.mark.parametrize("name", [name for name in acquisition.__all__ if name[0].isupper()])
def test_each_criterion_has_a_constructor_that_drops_nothing(name):
    criterion, options = (
        getattr(acquisition, name),
        {"model": fitted("stock"), "X_pending": X[:1], **OPTIONS[name]},
    )
    construct = get_acqf_input_constructor(criterion)
    built = criterion(**construct(**options, bounds=[(0, 1)] * 2, objective=None, X_baseline=X))
    assert built(X[1:]) == criterion(**options)(X[1:])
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


def test_ax_finds_a_root_through_its_modular_generator():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pytest.importorskip("ax")
        from ax.adapter.registry import Generators
        from ax.adapter.transforms.unit_x import UnitX
        from ax.api.client import Client
        from ax.api.configs import RangeParameterConfig

        client = Client(random_seed=0)
        client.configure_experiment(
            [RangeParameterConfig(name="k", bounds=(0.0, 4.0), parameter_type="float")]
        )
        client.configure_optimization(objective="y")
        for k in [0.0, 0.8, 1.6, 2.4, 3.2, 4.0]:
            client.complete_trial(client.attach_trial({"k": k}), {"y": (100 + k**2, 0.0)})
        adapter = Generators.BOTORCH_MODULAR(
            experiment=client._experiment,
            transforms=[UnitX],  # and none that reshapes the outputs
            botorch_acqf_class=RootFindingUCB,
            botorch_acqf_options={"target": 104.0, "beta": 1.0},
        )
        options = {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 64}}
        [arm] = adapter.gen(1, model_gen_options=options).arms
    assert arm.parameters["k"] == pytest.approx(2.0, abs=0.05)
