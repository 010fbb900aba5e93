"""A scale on which outputs far beyond the readings count for less, and the rest are unchanged."""

import numpy as np
from torch import Tensor

from botwin.problem.ranges import Array

_MARGIN = 0.15  # of the readings' span, on either side of them, that is unchanged
_KNEE = 0.15  # of the band's width, beyond it, over which the scale turns logarithmic


def band_around(Y: Array) -> Array | None:
    """Return the ``2 x m`` ends of a band that holds ``n x m`` readings, if they all vary."""
    low, high = np.nanmin(Y, axis=0), np.nanmax(Y, axis=0)
    margin = _MARGIN * (high - low)
    return np.array([low - margin, high + margin]) if margin.all() else None


def compress(Y: Array, band: Array | None) -> Array:
    """Map ``... x m`` outputs to that scale. With no band they are left alone."""
    if band is None:
        return Y
    inside, knee = Y.clip(*band), _KNEE * (band[1] - band[0])
    return inside + knee * np.arcsinh((Y - inside) / knee)


def expand(Z: Array, band: Array | None) -> Array:
    """Undo `compress`."""
    if band is None:
        return Z
    inside, knee = Z.clip(*band), _KNEE * (band[1] - band[0])
    return inside + knee * np.sinh(((Z - inside) / knee).clip(-300, 300))


def expand_tensor(Z: Tensor, band: Array | None) -> Tensor:
    """Do `expand`, differentiably."""
    if band is None:
        return Z
    low, high = Z.new_tensor(band)
    inside, knee = Z.clamp(low, high), _KNEE * (high - low)
    return inside + knee * ((Z - inside) / knee).clamp(-300, 300).sinh()


def log_slope(Z: Array, band: Array | None) -> Array:
    """Return the log of the derivative of `compress`, at values that it gave."""
    if band is None:
        return np.zeros_like(Z)
    return -np.log(np.cosh((Z - Z.clip(*band)) / (_KNEE * (band[1] - band[0]))))
