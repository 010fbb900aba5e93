import numpy as np
import pytest

from botwin.examples import wake


@pytest.mark.parametrize("angle", [0, 4, 7, 11, 14, 30])
def test_the_wake_matches_averaging_the_deficit_over_the_rotor(angle):
    along, across = 5.14 * np.cos(np.radians(angle)), 5.14 * np.sin(np.radians(angle))
    y, z = np.meshgrid(*[np.linspace(-0.5, 0.5, 801)] * 2)
    inside = np.hypot(y - across, z)[np.hypot(y, z) <= 0.5] <= 0.5 + 0.07 * along
    deficit = (1 - np.sqrt(0.2)) / (1 + 2 * 0.07 * along) ** 2 * inside.mean()
    assert wake.power_ratio(310.6 - angle, 0.07, 20) == pytest.approx((1 - deficit) ** 3, abs=1e-3)


def test_the_stream_is_the_whole_extract_with_fifteen_days_first():
    batches = [batch for _, batch in wake.stream()]
    assert [batch["time"].dt.date.nunique() for batch in batches] == [15] + [1] * 203
    assert sum(map(len, batches)) == 3966
