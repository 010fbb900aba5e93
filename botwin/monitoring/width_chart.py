"""The CUSUM chart of interval widths (eqs. 8 and 9 of Sürer, Chen and Shashaani)."""

import math

import numpy as np

from botwin.errors import DataError
from botwin.monitoring.detector import Detection


class WidthChart:
    """Raises an alarm when the mean widths of successive batches' intervals climb.

    With ``c`` and ``s`` the mean and standard deviation of all the widths so far, the sum
    ``CS_t = max(0, CS_{t−1} + width_t − c − s)`` is recomputed from the start at each step and
    compared with ``c + 2s``. The history restarts after an alarm. The chart has no stated
    false-alarm rate, and misses changes that `ChangeDetector` finds.

    Examples:
        >>> chart = WidthChart()
        >>> [chart.update(width).alarm for width in [1] * 20 + [9]][-2:]
        [False, True]
    """

    def __init__(self) -> None:
        self._widths: list[float] = []
        self._step = -1

    def update(self, width: float) -> Detection:
        """Take the mean width of one batch's intervals."""
        if not 0 <= width < math.inf:
            raise DataError(
                f"A width must be finite and not negative, not {width}. "
                "For an infinite interval, pass the widest finite one."
            )
        self._step += 1
        self._widths.append(float(width))
        if len(self._widths) < 2:
            return Detection(False, 0.0, math.inf, None)
        widths = np.array(self._widths)
        mean, spread = widths.mean(), widths.std(ddof=1)
        walk = np.concatenate([[0.0], np.cumsum(widths - mean - spread)])
        sums = walk - np.minimum.accumulate(walk)
        total, threshold = float(sums[-1]), float(mean + 2 * spread)
        if total <= threshold:
            return Detection(False, total, threshold, None)
        excursion = int(np.argmax(sums[::-1] == 0))
        self._widths = []
        return Detection(True, total, threshold, self._step - excursion + 1)
