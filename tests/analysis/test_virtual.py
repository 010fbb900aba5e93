"""Outputs that have no readings."""

import numpy as np
import pandas as pd
import pytest

import botwin as bt
from tests.analysis.problems import decay, decay_data, decay_problem, ends_off
from tests.helpers import autoregressive, lenient


@lenient
@pytest.mark.parametrize(
    "options",
    [{}, {"noise": {"w": 0.2}}, {"noise": {"y": 0.05}}, {"discrepancy": True}],
    ids=["empty", "absent", "others stated", "discrepancy"],
)
def test_a_calibration_is_that_without_the_output(options):
    data = decay_data(n=40)
    data["y"] += 0.05 * autoregressive(0.7, 40, 0) * (not options)
    given = data if "w" in options.get("noise", ()) else data.assign(w=np.nan)
    result = bt.calibrate(decay_problem("curve"), given, seed=0, **options)

    problem = decay_problem("curve")
    alone = bt.Problem(problem.simulator, parameters=problem.parameters, grid=problem.curve.columns)
    own = options | {"noise": options.get("noise", {}).get("y")}
    expected = bt.calibrate(alone, data, seed=0, **own)
    for name in ("a", "k"):
        width = np.ptp(expected.interval()[name])
        assert result.interval()[name] == pytest.approx(expected.interval()[name], abs=0.1 * width)
    assert result.missing == 0
    assert "known only from the simulator: 'w'" in str(result)

    sensor = options.get("noise", {}).get("w", 0.0)
    draws = result.sample()
    spread = np.hypot(decay(1.0, draws["a"], draws["k"])["w"].std(), sensor)
    [row] = result.predict({"x": [1.0]}).to_dict("records")
    assert row["w_upper"] - row["w_lower"] == pytest.approx(3.29 * spread, rel=0.1)


@pytest.mark.parametrize("kind", ["readings", "curve"])
def test_a_new_sensor_keeps_its_stated_noise_while_the_others_is_learned(kind, tmp_path):
    new = pd.DataFrame({"x": [8.0, 10.0], "w": [8.05, 9.9]})
    data, settings = decay_data(), {"noise": {"w": 0.1}, "path": tmp_path, "seed": 0}
    result = bt.calibrate(decay_problem(kind), pd.concat([data, new]), **settings)
    assert result.noise == pytest.approx({"y": 0.045, "w": 0.1}, abs=0.01)
    assert result.noise["w"] == 0.1

    a, k = (e.reshape(-1, 1) for e in np.mgrid[1.8:2.2:300j, 0.44:0.56:300j])
    old = ((decay(data["x"].to_numpy(), a, k)["y"] - data["y"].to_numpy()) ** 2).sum(1)
    sensor = ((decay(new["x"].to_numpy(), a, k)["w"] - new["w"].to_numpy()) ** 2).sum(1)
    weights = old ** (-len(data) / 2) * np.exp(-sensor / 0.1**2 / 2)
    drawn = np.random.default_rng(0).choice(len(a), 20_000, p=weights / weights.sum())
    assert ends_off(result.interval()["a"], a[drawn]) < 0.25
    assert ends_off(result.interval()["k"], k[drawn]) < 0.25

    again = bt.calibrate(problem := decay_problem(kind), pd.concat([data, new]), **settings)
    assert not problem.simulator.calls
    assert again.interval() == result.interval()


def test_a_twin_forecasts_it_and_takes_its_readings_when_they_come(tmp_path):
    with bt.Twin(decay_problem("curve"), noise={"w": 0.2}, path=tmp_path, seed=0) as twin:
        steps = [twin.update(decay_data(seed)) for seed in range(3)]
    last = steps[-1].forecast.iloc[-1]
    assert last["w_lower"] < 3.0 < last["w_upper"] < last["w_lower"] + 4 * 0.2
    assert steps[-1].missing == 0
    with bt.Twin(decay_problem("curve"), path=tmp_path) as twin:
        twin.update(decay_data(3))
        before, x = np.ptp(twin.interval()["k"]), np.linspace(8, 10, 50)
        for seed in range(4, 8):
            errors = 0.2 * np.random.default_rng(seed).standard_normal(50)
            step = twin.update(
                pd.concat([decay_data(seed), pd.DataFrame({"x": x, "w": x + errors})])
            )
            assert not step.alarm
        assert np.ptp(twin.interval()["k"]) < 0.5 * before


@pytest.mark.parametrize("noise", [None, 0.1, {"y": 0.1}])
def test_an_absent_column_is_refused_unless_noise_names_it(noise):
    with pytest.raises(bt.DataError, match="no column 'w'"):
        bt.calibrate(decay_problem("curve"), decay_data(), noise=noise)


def test_a_reopened_twin_with_one_noise_for_all_still_wants_every_column(tmp_path):
    with bt.Twin(decay_problem("curve"), noise=0.05, path=tmp_path, seed=0) as twin:
        twin.update(decay_data().assign(w=np.nan))
    with pytest.raises(bt.DataError, match="no column 'w'"):
        bt.Twin(decay_problem("curve"), path=tmp_path).update(decay_data())


def test_likely_slips_are_named():
    data, problem = decay_data(), decay_problem("curve")
    with pytest.raises(bt.DataError, match="no column 'y', nor one for any other"):
        bt.calibrate(problem, data[["x"]], noise={"y": 1, "w": 1})
    with pytest.raises(bt.SettingError, match="noise names 'v'"):
        bt.calibrate(problem, data, noise={"v": 1})
    named = bt.Problem(None, parameters={"a": (0, 1)}, outputs=["y", "pressure"])
    with pytest.warns(bt.DataWarning, match="Did you mean 'presure'"):
        bt.Calibration(named, {"y": [1, 2], "presure": [1, 2]}, noise={"pressure": 1})
