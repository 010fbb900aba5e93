import sys

import numpy as np
import pytest
import torch

import botwin as bt
from botwin.simulation.runner import Runner
from botwin.simulation.runs import runs_table

POINTS = [{"k": float(k)} for k in range(10)]


def run_all(simulator, points=POINTS, **options):
    problem = bt.Problem(simulator, parameters={"k": (0, 9)}, **options)
    return runs_table(problem, [run for _, run in Runner(problem).run(dict(enumerate(points)), 0)])


def test_six_of_ten_runs_are_kept_and_four_logged_with_reasons():
    table = run_all(lambda k: {2: np.nan, 3: np.inf, 4: [1, 2]}.get(k, 1 / (k - 1)))
    assert table["y"].notna().sum() == (table["error"] == "").sum() == 6
    for reason, word in zip(
        table["error"][1:5], ["ZeroDivision", "nan", "inf", "2 values"], strict=True
    ):
        assert word in reason


def test_an_exit_is_a_failure_and_ctrl_c_is_not():
    assert run_all(lambda k: sys.exit(3), POINTS[:1])["error"][0] == "SystemExit: 3"

    def interrupted(k):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_all(interrupted)


@pytest.mark.parametrize(
    "returned", [{"b": 2, "extra": "x", "a": 1}, (1, 2), torch.tensor([1.0, 2], requires_grad=True)]
)
def test_outputs_come_by_name_or_in_order(returned):
    assert run_all(lambda k: returned, POINTS[:1], outputs=["a", "b"]).loc[
        0, ["a", "b"]
    ].tolist() == [1, 2]


@pytest.mark.parametrize(("returned", "word"), [({"z": 1}, "no 'y'"), (None, "None"), (1j, "1j")])
def test_an_unusable_return_value_is_described(returned, word):
    assert word in run_all(lambda k: returned, POINTS[:1])["error"][0]


def test_a_vectorised_simulator_is_called_once_and_each_row_is_a_run():
    calls = []

    def simulator(k):
        calls.append(k)
        return {"y": np.where(k == 3, np.nan, 2 * k)}

    table = run_all(simulator, vectorized=True)
    assert len(calls) == 1
    assert table["y"].dropna().tolist() == [2 * k for k in range(10) if k != 3]


def test_an_output_may_be_called_error():
    table = run_all(lambda k: k, outputs=["error"])
    assert table["error"].tolist() == list(range(10))
    assert (table["error_"] == "").all()
