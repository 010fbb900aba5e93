import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter
from sklearn.tree import ExtraTreeRegressor

import botwin as bt
from botwin.attribution.submodels import as_submodel
from tests.acquisition.contract import fitted, scaled
from tests.helpers import bend, bend_data, lenient, unit_problem


def instances(submodel, count=600):
    return [submodel.instance(np.random.default_rng(seed)) for seed in range(count)]


def test_the_bootstrap_gives_the_standard_error_and_blocks_keep_a_series_memory():
    series = lfilter([1], [1, -0.7], np.random.default_rng(0).standard_normal(3000))
    plain, blocked = (np.std(instances(bt.Bootstrap(np.mean, series, block=b))) for b in (1, 40))
    assert plain == pytest.approx(stats.sem(series), rel=0.1)
    assert blocked == pytest.approx(1 / 0.3 / 3000**0.5, rel=0.2)


def test_rows_stay_together_in_every_kind_of_data():
    x = np.arange(8.0)
    frame = pd.DataFrame({"x": x, "label": list("abcdefgh")}, index=x[::-1])
    data = bt.Bootstrap(
        lambda *parts: parts,
        frame,
        {"x": x.tolist()},
        (x, torch.tensor(x)),
        [[i] * i for i in range(8)],
    )
    [(table, mapping, (array, tensor), ragged)] = instances(data, 1)
    for each in (mapping["x"], array, tensor, [len(row) for row in ragged]):
        np.testing.assert_array_equal(table["x"], each)
    assert data.fingerprint != bt.Bootstrap(np.mean, x).fingerprint
    assert (
        bt.Bootstrap(set, frame[:3]).fingerprint
        != bt.Bootstrap(set, frame[:3].assign(label="z")).fingerprint
    )
    with pytest.raises(bt.DataError, match=r"\[7, 8\]"):
        bt.Bootstrap(np.polyfit, x, x[1:])


def test_an_estimator_is_cloned_and_seeded():
    X, estimator = np.random.default_rng(0).random((30, 3)), ExtraTreeRegressor()
    first, second = (instances(bt.Bootstrap(estimator, X, X.sum(1)), 1)[0] for _ in range(2))
    np.testing.assert_array_equal(first.predict(X), second.predict(X))
    assert not hasattr(estimator, "tree_")


def test_a_group_gets_the_same_resamples_and_one_share():
    x = np.arange(10.0)
    submodels = {
        "a": bt.Bootstrap(np.mean, x, group="log"),
        "b": bt.Bootstrap(np.mean, -x, group="log"),
        "c": bt.Bootstrap(np.mean, x),
    }
    study = bt.attribute(lambda a, b, c: a + b + c, submodels=submodels, budget=300, seed=0)
    assert study.shares == pytest.approx({"log": 0, "c": 1})


@pytest.mark.parametrize(
    ("family", "data", "name", "posterior"),
    [
        ("exponential", [1, 2, 3], "scale", stats.invgamma(3, scale=6)),
        ("poisson", [1, 0, 3], "lam", stats.gamma(4.5, scale=1 / 3)),
        ("bernoulli", [1, 0, 0], "p", stats.beta(1.5, 2.5)),
        ("normal", [1, 2, 6], "loc", stats.t(2, 3, (7 / 3) ** 0.5)),
        ("lognormal", np.exp([1, 2, 6]), "mean", stats.t(2, 3, (7 / 3) ** 0.5)),
        ("categorical", ["x", "y", "y"], "p", stats.beta(1.5, 2.5)),
    ],
)
def test_conjugate_parameters_follow_their_posteriors(family, data, name, posterior):
    drawn = instances(bt.Conjugate(family, data))
    assert (
        stats.kstest([np.ravel(each.parameters[name])[0] for each in drawn], posterior.cdf).pvalue
        > 0.01
    )
    assert drawn[0](np.random.default_rng(0), 4).shape == (4,)
    with pytest.raises(bt.DataError, match=family):
        bt.Conjugate(family, [])


@pytest.mark.parametrize("kind", ["emulator", "stock"])
def test_a_gps_draws_are_fixed_functions_with_its_posterior_spread(kind):
    X, state = scaled([[0.0, 1.0], [0.5, 0.5]]), torch.get_rng_state()
    draws = instances(as_submodel("f", fitted(kind), 0), 100)
    values, posterior = np.array([draw(X.numpy()) for draw in draws]), fitted(kind).posterior(X)
    z = (values - posterior.mean[:, 0].detach().numpy()) / posterior.variance[
        :, 0
    ].detach().sqrt().numpy()
    np.testing.assert_allclose([z.mean(0), z.std(0)], [[0, 0], [1, 1]], atol=0.3)
    assert draws[0](X[0].tolist()) == pytest.approx(values[0, 0])
    assert torch.equal(torch.get_rng_state(), state)


@lenient
def test_a_calibration_and_a_twin_stand_as_submodels():
    twin = bt.Twin(unit_problem(bend), budget=14, seed=0)
    twin.update(bend_data())
    for source in (twin, bt.calibrate(unit_problem(bend), bend_data(), budget=14, seed=0)):
        study = bt.attribute(
            lambda fit: fit["theta"], submodels={"fit": source}, budget=2000, seed=0
        )
        assert study.interval(0.9) == pytest.approx(source.interval(0.9)["theta"], abs=0.002)
