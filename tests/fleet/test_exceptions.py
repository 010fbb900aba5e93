"""Units that are unlike the rest, and noise that is not plain."""

import warnings

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from tests import fleets
from tests.fleets import NOISE, X, calibrated, lines, scores


def kinds(result):
    return {type(each) for each in result.warnings}


def test_exceptions_that_lie_together_are_named_and_do_not_bend_the_population():
    data, truth = lines(units=30, spread=(0.3, 0.3))
    odd = ["U1", "U2", "U3"]
    data.loc[data["serial"].isin(odd), "y"] += 3.0
    truth.loc[odd, "level"] += 3.0
    with pytest.warns(bt.OutlierWarning, match="unlike units 'U1', 'U2', 'U3'.*level is.*above"):
        fleet = calibrated(data)

    assert fleet.outliers == odd
    rest = truth.drop(odd)["level"]
    assert fleet.population.loc["level", "mean"] == pytest.approx(rest.mean(), abs=0.05)
    assert fleet.population.loc["level", "sd"] == pytest.approx(rest.std(), rel=0.2)
    assert abs(scores(fleet, truth)).max(axis=None) < 3.5
    assert (kinds(fleet["U1"]), kinds(fleet["U0"])) == ({bt.OutlierWarning}, set())


def test_a_noisy_unit_gets_its_own_level_and_leaves_the_fleets():
    data, truth = lines(readings=10)
    rows = data["serial"] == "U4"
    data.loc[rows, "y"] += np.random.default_rng(1).normal(0, 10 * NOISE, rows.sum())
    with pytest.warns(bt.NoiseWarning, match="unit 'U4' by far more"):
        fleet = calibrated(data)

    assert fleet.noise["y"] == pytest.approx(NOISE, rel=0.15)
    assert fleet["U4"].noise["y"] > 5 * fleet["U3"].noise["y"]
    bounds = [fleet[each].predict({"x": [0.5]}).iloc[0] for each in ("U4", "U3")]
    widths = [each["y_upper"] - each["y_lower"] for each in bounds]
    assert widths[0] > 5 * widths[1]
    assert abs(scores(fleet, truth)).max(axis=None) < 3.5


@pytest.mark.journey
def test_a_spike_is_named_and_costs_its_unit_little():
    data, truth = lines(readings=8)
    clean = calibrated(data)["U2"].interval()["level"]
    data.loc[19, "y"] = -999.0
    with pytest.warns(bt.OutlierWarning, match=r"unit 'U2': row 19 \(y -999\)"):
        fleet = calibrated(data)

    assert np.ptp(fleet["U2"].interval()["level"]) < 1.5 * np.ptp(clean)
    assert fleet["U2"].residuals.query("outlier").index.tolist() == [19]
    assert abs(scores(fleet, truth)).max(axis=None) < 3.5


def test_a_unit_in_the_wrong_units_stops_no_other():
    data, truth = lines()
    data.loc[data["serial"] == "U5", "y"] *= 1000
    with pytest.warns(bt.BotwinWarning) as caught:
        fleet = calibrated(data)
    assert all("'U5'" in str(each.message) for each in caught)
    assert abs(scores(fleet, truth.drop("U5"))).max(axis=None) < 3.5
    assert fleet.noise["y"] == pytest.approx(NOISE, rel=0.2)


@pytest.mark.journey
def test_correlated_noise_is_found_from_all_the_units_together():
    rng, (_, truth) = np.random.default_rng(0), lines(units=40)
    root = np.linalg.cholesky(0.7 ** abs(np.arange(11)[:, None] - np.arange(11)))
    y = truth.to_numpy() @ [np.ones(11), X] + NOISE * rng.standard_normal((40, 11)) @ root.T
    fleet = calibrated({"serial": truth.index.repeat(11), "x": np.tile(X, 40), "y": y.ravel()})

    for result in (fleet, fleet["U0"]):
        assert "is correlated along 'x'" in " ".join(str(result).split())
    assert scores(fleet, truth).pow(2).mean(axis=None) ** 0.5 == pytest.approx(1, abs=0.35)
    new = fleet.new_unit({"x": X, "y": y[0]})
    assert new.sample()["level"].std() == pytest.approx(
        fleet["U0"].sample()["level"].std(), rel=0.2
    )


def test_relative_noise_grows_with_the_output_in_a_new_unit_too():
    rng = np.random.default_rng(0)
    truth = pd.DataFrame({"level": np.exp(rng.normal(0, 0.7, 24)), "slope": 0.0})
    data = fleets.measured(truth, rng, noise=0.0)
    data["y"] *= 1 + 0.05 * rng.standard_normal(len(data))
    parameters = {"level": bt.Range(0.02, 50, log=True), "slope": 0.0}
    fleet = calibrated(data, fleets.problem(parameters=parameters))
    large = truth["level"].nlargest(2).iloc[-1]
    assert fleet.new_unit({"x": [0.5], "y": [large]}).noise["y"] == pytest.approx(
        0.05 * large, rel=0.4
    )


@pytest.mark.journey
def test_counts_and_limits_are_taken_as_they_are():
    rng, (_, truth) = np.random.default_rng(0), lines(units=30, spread=(0.8, 0.3))
    mean = (truth.to_numpy() @ [np.ones(11), X]).ravel()
    data = pd.DataFrame({"serial": truth.index.repeat(11), "x": np.tile(X, 30)})
    problem = fleets.problem(parameters={"level": (2, 10), "slope": (-1, 5)})

    counts = calibrated(data.assign(y=rng.poisson(mean)), problem, noise_model="counts")
    assert abs(scores(counts, truth)).max(axis=None) < 3.5
    assert counts.noise["y"] == pytest.approx(mean.mean() ** 0.5, rel=0.1)
    assert "Poisson counts" in " ".join(str(counts).split())
    assert counts["U0"].predict({"x": [0.5]}).iloc[0, 1:].mod(1).eq(0).all()

    clipped = np.minimum(mean + rng.normal(0, 0.3, len(mean)), 6.0)
    limited = calibrated(data.assign(y=clipped), problem, detection_limits={"y": (None, 6.0)})
    assert abs(scores(limited, truth)).max(axis=None) < 3.5
    assert f"{(clipped == 6).sum()} of the readings were only known" in str(limited)
    assert limited.noise["y"] == pytest.approx(0.3, rel=0.15)


def test_a_stated_noise_that_is_too_small_gives_way():
    data, truth = lines()
    with pytest.warns(bt.NoiseWarning, match="contradicts the stated noise"):
        fleet = calibrated(data, noise=NOISE / 5)
    assert fleet.noise["y"] == pytest.approx(NOISE, rel=0.2)
    assert abs(scores(fleet, truth)).max(axis=None) < 3.5


def test_an_error_that_all_the_units_have_is_a_misfit():
    data, _ = lines(units=20, readings=9)
    data["y"] += 0.3 * np.sin(9 * data["x"])
    with pytest.warns(bt.MisfitWarning, match="from unit to unit"):
        assert bt.MisfitWarning in kinds(calibrated(data)["U0"])


@pytest.mark.journey
def test_a_fleet_that_could_be_elsewhere_says_so():
    data, _ = lines(spread=(0.3, 0.1))
    problem = fleets.problem(lambda level, slope: level + slope**2 * X / 4)
    with warnings.catch_warnings(action="ignore"):
        fleet = calibrated(data, problem)
    assert any("The whole fleet may be there instead" in str(each) for each in fleet.warnings)


def test_a_parameter_that_is_wrongly_shared_is_told_of():
    with pytest.warns(bt.BotwinWarning) as caught:
        calibrated(lines(units=24, spread=(0.5, 1.0))[0], shared="slope")
    assert any("disagree about the shared parameter 'slope'" in str(e.message) for e in caught)


def test_a_unit_beyond_the_edge_of_failing_runs_is_named():
    def fragile(level, slope):
        if slope > 1.5:
            raise ValueError("diverged")
        return level + np.sinh(2 * slope * X)

    data, truth = lines(spread=(0.5, 0.15), readings=9)
    truth.loc["U6", "slope"] = 1.6
    level, slope = (data["serial"].map(truth[name]) for name in truth)
    errors = np.random.default_rng(0).normal(0, NOISE, len(data))
    data["y"] = level + np.sinh(2 * slope * data["x"]) + errors
    with pytest.warns(bt.BotwinWarning):
        fleet = calibrated(data, fleets.problem(fragile))
    assert any("region in which the simulator fails" in str(e) for e in fleet["U6"].warnings)
