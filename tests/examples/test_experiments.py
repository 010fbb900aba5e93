import numpy as np
import pytest
from scipy.integrate import solve_ivp

from botwin.examples import analytic, epidemic


def test_admissions_peak_near_90_a_day_at_the_start_of_july():
    counts = epidemic.admissions(**epidemic.TRUTH)
    assert (len(counts), counts.argmax(), counts.max()) == (
        189,
        pytest.approx(91, abs=4),
        pytest.approx(90, abs=5),
    )


def test_the_epidemic_matches_an_adaptive_solver():
    def rates(t, y):
        s, e, pa, py, a, i, _ = y
        cut = np.select([t < 38, t < 96, t < 132, t < 187], [0.06, 0.74, 0.6, 0.78], 0.75)
        new = 0.745 * (1 - cut) * s * (py + i + 0.5 * (pa + a)) / 2.17e6
        out = 0.03 / 5.9 * i
        onset = e / 3.1
        return [
            -new,
            new - onset,
            0.43 * onset - pa / 2.3,
            0.57 * onset - py / 2.3,
            pa / 2.3 - a / 3.9,
            py / 2.3 - out - 0.97 * i / 4.1,
            out,
        ]

    exact = solve_ivp(
        rates,
        (0, 235),
        [2.17e6 - 1, 1, 0, 0, 0, 0, 0],
        t_eval=np.arange(46, 236),
        rtol=1e-8,
        atol=1e-10,
    )
    both = epidemic.admissions(np.array([3.1, 2.9]), 0.5, 4.1, 3.9)
    np.testing.assert_allclose(both[0], np.diff(exact.y[-1]), rtol=0.01)


@pytest.mark.parametrize("inputs", [2, 6, 10])
def test_the_twelve_dimensional_problems(inputs):
    case = analytic.twelve_dimensional(inputs)
    assert (
        case.problem.simulator(**dict.fromkeys(case.problem.space, 1.0))
        == inputs**0.5 * (12 - inputs) ** 2
    )
    assert case.measure(seed=0).shape == (4, inputs + 1)


def test_the_three_dimensional_problem():
    case = analytic.three_dimensional()
    corner = case.design[:1] * 0
    assert (case.mean(corner)[0], case.mean(corner, discrepancy=True)[0]) == (150, 100)
