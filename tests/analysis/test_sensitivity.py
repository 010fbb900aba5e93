import numpy as np
import pytest
from scipy import stats

import botwin as bt
from tests.analysis.problems import decay, decay_data, decay_problem, lag_problem, lag_record
from tests.helpers import Counted, lenient


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def test_the_indices_of_ishigamis_function_lie_within_their_errors():
    ranges = dict.fromkeys("bc", (-np.pi, np.pi))
    problem = bt.Problem(ishigami, inputs={"a": (-np.pi, np.pi)}, parameters=ranges)
    found = bt.sensitivity(problem, budget=160, seed=0)
    for values, errors, exact in [
        (found.first, found.first_errors, [0.3139, 0.4424, 0]),
        (found.total, found.total_errors, [0.5576, 0.4424, 0.2437]),
    ]:
        assert values.index.tolist() == ["a", "b", "c"]
        assert (abs(values["y"] - exact) < np.minimum(0.03, 3 * errors["y"] + 0.002)).all()
    assert "from interactions" in str(found)


def test_priors_log_ranges_and_constant_outputs():
    ranges = {
        "a": bt.Range(-9, 9, prior=stats.norm(0, 2)),
        "b": bt.Range(1, 1e4, log=True),
        "c": (0, 1),
    }
    problem = bt.Problem(
        lambda a, b, c: [a + np.log(b), 3.0], parameters=ranges, outputs=["y", "z"]
    )
    found = bt.sensitivity(problem, budget=40, seed=0)
    variances = np.array([4, np.log(1e4) ** 2 / 12, 0])
    assert found.total["y"].to_numpy() == pytest.approx(variances / variances.sum(), abs=0.01)
    assert not found.total["z"].any()
    assert "under 1% of any output's variance over these ranges: 'c'." in str(found)


def test_a_curves_points_are_pooled_by_their_variance():
    x = np.linspace(0, 1, 30)
    ranges = dict.fromkeys("ab", (0, 1))
    found = bt.sensitivity(
        bt.Problem(lambda a, b: a + b * x, grid={"x": x}, parameters=ranges), budget=20
    )
    assert found.first["y"]["b"] == pytest.approx(x @ x / (30 + x @ x), abs=0.01)


@lenient
def test_a_calibration_starts_from_its_runs_and_none_is_made_twice(tmp_path):
    problem = decay_problem("readings")
    first = bt.sensitivity(problem, budget=20, path=tmp_path, seed=0)
    more = bt.sensitivity(problem, budget=30, path=tmp_path)
    assert len(problem.simulator.calls) == 30
    assert more.runs[:20].equals(first.runs)
    for options in ({"path": tmp_path}, {"runs": more.runs}):
        result = bt.calibrate(problem, decay_data(), noise={"w": 1}, seed=0, **options)
        assert result.runs["k"][:30].tolist() == more.runs["k"].tolist()


def test_a_problem_with_a_time_shares_its_runs_too(tmp_path):
    record = lag_record([2.0] * 3)
    found = bt.sensitivity(lag_problem(), record, budget=30, path=tmp_path, seed=0)
    assert found.total["total"].idxmax() == "gain"
    result = bt.calibrate(lag_problem(), record, noise={"total": 1}, path=tmp_path)
    assert result.runs["gain"][:30].tolist() == found.runs["gain"].tolist()
    with pytest.raises(bt.SettingError, match="table of the times"):
        bt.sensitivity(lag_problem())


def test_it_takes_runs_with_no_simulator_and_refuses_too_few():
    made = bt.sensitivity(decay_problem("readings"), budget=60, seed=0)
    ranges = decay_problem("readings").parameters
    problem = bt.Problem(None, inputs={"x": (0, 10)}, parameters=ranges, outputs=["y", "w"])
    found = bt.sensitivity(problem, runs=made.runs)
    assert found.total.to_numpy() == pytest.approx(made.total.to_numpy(), abs=1e-3)
    with pytest.raises(bt.SettingError, match="no simulator, and its 4 runs are too few"):
        bt.sensitivity(problem, runs=made.runs[:4])


def test_doubts_are_warned_of():
    rough = Counted(lambda a, b: np.sin(40 * a * b))
    with pytest.warns(bt.EmulatorWarning, match="standard errors of up to"):
        bt.sensitivity(bt.Problem(rough, parameters=dict.fromkeys("ab", (0, 1))), budget=15, seed=0)
    ranges = {"a": (0.5, 3), "k": (0.1, 2)}
    tied = bt.Problem(
        lambda a, k: decay(1, a, k)["y"], parameters=ranges, constraint=lambda a, k: k < a
    )
    with pytest.warns(bt.BotwinWarning, match="take the parameters as independent"):
        bt.sensitivity(tied, budget=20, seed=0)
