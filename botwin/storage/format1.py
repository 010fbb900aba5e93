"""The reader of format 1's snapshots. It is frozen, and knows none of botwin's classes."""

from collections.abc import Callable
from typing import Any

from botwin.storage.snapshots import check_layout

_LAYOUTS = {
    "adaptive alpha": "alpha gamma value",
    "alternatives": "_last_shift dispersion onsets sums",
    "bias": "device hyperparameters parts seen weights",
    "change": "history theta",
    "components": "basis leftover mean spread",
    "conformal intervals": "_alpha _memory _scores",
    "covariance": "_directions _root _shrink diagonal log_determinant",
    "detector": "_families _floor _history _step _suspicious_for threshold",
    "discrepancy": "_F _L _gain _inducing covariance kernel",
    "discrepancy kernel": "periodic rate variance",
    "dispersion": "_last _table",
    "estimate": "bias influence jacobian others precision prior residuals scale theta",
    "field": "X Y anchor dof inflation shape trust",
    "jackknife monitor": "_alphas _chart _nearest _scores _theta noise",
    "noise model": """bias correlation fitted innovation knots level level_variance
        offset shape""",
    "output regression": "_origin _sums",
    "predictive procedure": """_intervals _recent _regression _residuals _said fit step theta
        uncertainty unexplained window""",
    "published procedure": """_emulated _kept _monitor _monitored_from step theta uncertainty
        unexplained window""",
    "recent": "_count _last _rare _repeats _streak _ticks _time rows stuck",
    "residual history": "_last_bias _unfitted inputs models residuals start steps",
    "tracking procedure": """_anchor _baseline _bias _change _detector _drifting _fit
        _fit_floor _intervals _said _settled _split _upkeep step theta
        uncertainty unexplained window""",
    "uncertainty": "covariance dof rivals theta",
    "upkeep": "_error_left _first_run _theta _volume _volume_served budget shift",
    "width chart": "_step _widths",
    "window": "X Y steps",
}


def read(tree: Any, convert: Callable[[str, Any], Any]) -> Any:
    """Check a snapshot, and rebuild it from the inside out.

    Args:
        tree: The snapshot.
        convert: Maps each tag and its converted contents to what should stand there. The contents
            are a dict of attributes, or else a ``dict``'s items, a ``tuple``'s list, a ``tensor``'s
            array or a ``device``'s None.
    """
    if isinstance(tree, list):
        return [read(each, convert) for each in tree]
    if not isinstance(tree, dict):
        return tree
    tag, items = tree["$"], tree["items"]
    if tag in ("tuple", "tensor", "device"):
        return convert(tag, read(items, convert))
    if tag != "dict":
        check_layout(tag, items, set(_LAYOUTS[tag].split()) if tag in _LAYOUTS else None)
    return convert(tag, {name: read(each, convert) for name, each in items.items()})
