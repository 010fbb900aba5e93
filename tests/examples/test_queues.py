import numpy as np
import pytest

from botwin.examples import contact_centre, contact_data, queues, synthetic


def assert_mean(values, expected):
    error = np.std(values) / np.sqrt(len(values))
    assert np.mean(values) == pytest.approx(expected, abs=4 * error)
    assert error < 0.03 * expected


@pytest.mark.parametrize(
    ("simulator", "mean", "arguments", "length", "count"),
    [
        (queues.mm1, queues.mm1_mean, [1.25], 20_000, 40),
        (queues.mg1, queues.mg1_mean, [0.45], 20_000, 40),
        (queues.jackson, queues.jackson_mean, [1.2, 0.9, 0.8], 20, 1500),
    ],
)
def test_each_queue_has_its_closed_form_mean(simulator, mean, arguments, length, count):
    rng = np.random.default_rng(0)
    means = [simulator(*arguments, rng, customers=length).mean() for _ in range(count)]
    assert_mean(means, mean(*arguments))


def test_the_synthetic_model_has_the_papers_mean():
    data = synthetic.observe(200_000, seed=0)
    assert_mean(data["p"][1] + data["q"][1], synthetic.MEAN)


def test_with_one_patient_group_the_contact_centre_is_an_erlang_c_queue():
    def times(rng, count):
        return np.column_stack([np.full(count, 1e9), rng.exponential(8, count)])

    rng, state, waited = np.random.default_rng(0), contact_centre.State(), []
    for _ in range(2500):
        epoch = contact_centre.Epoch((contact_centre.contact_rule, contact_centre.expert_rule), rng)
        mean = epoch.run(state, (0, 18), (times, times))
        waited.append(mean * (len(state.waiting[1]) + len(epoch.arrivals[1])))
        state = epoch.state()
    # Four servers at a load of 2.4 keep 0.4306 contacts waiting.
    assert np.mean(waited) / 30 == pytest.approx(0.4306, rel=0.25)


def test_the_copula_and_its_margins_are_recovered():
    true = contact_centre.truth(0)["times_2"]
    fit = contact_data.fit_times(true(np.random.default_rng(0), 20_000))
    np.testing.assert_allclose(
        [*fit.shapes, *fit.means, fit.correlation], [*true.shapes, *true.means, 0.5], rtol=0.04
    )
