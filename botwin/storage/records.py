"""The records of format 3: plain values under fixed names. ``docs/state.md`` explains each.

No class decides what is saved. To change a layout once it is released, add a migration.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeAlias

import numpy as np

from botwin.data.forcing import Forcing
from botwin.errors import BotwinError, StateError, listing
from botwin.problem.angles import Bearing

Record: TypeAlias = dict[str, Any]


class Database(Protocol):
    """As much of a `Store` as it takes to rewrite what it holds."""

    def query(self, statement: str, values: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        """Run one statement."""

    def read(self, name: str) -> Any:
        """Return a document, or None."""

    def write(self, name: str, tree: Any) -> None:
        """Replace a document."""

    def decode(self, blob: bytes) -> Any:
        """Return what a blob holds."""


_LAYOUTS = {
    "calibration": """version runs seed estimate noise converged verified widening notes rows
        least_squares noise_columns limits engine missing warnings emulator measurements fit
        forcing bearings random""",
    "twin": "settings version steps numbers runs engine emulator procedure",
    "given": "side sd times instant maintenance version runs",
    "bearing": "along knots values low anchor",
    # Fleets.
    "population": """names logarithmic outputs own mean covariance exceptions noise jitter trials
        bearings""",
    "fleet": "problem rows population runs engine emulator",
    "roster": "units troubles",
    # Feeding a twin from a file.
    "feed": "discards unfed steps announced set_up",
    "discard": "span hashes taken failed",
    "span": "start end rows reason",
    # Emulators.
    "global emulator": """hyperparameters squared_errors at_fit at_selection wild band warped box
        components""",
    "components": "mean basis leftover spread",
    "local emulator": "wild box patches",
    "patch": "anchor others change logs",
    # A calibration's parts.
    "measurements": "X Y shape prior_sample_size least_noise side times noises reweighting given",
    "widening": "variance error draws",
    "noise": "used side size values axis growth",
    "counts": "used side size values readings",
    "axis": "along position series",
    "growth": "driver ends u knots most",
    "fit": "theta residuals jacobian scale precision influence prior others discrepancy",
    "discrepancy": "variance rate periodic factor seen inducing root features noise weights",
    # A calibration of a random system.
    "random system": "likelihood used sensing",
    "sensing": "usual excess counted",
    "synthetic likelihood": "emulator region support X summaries held hurdle draws inflation",
    "heteroscedastic emulator": """bounds offset scale ties sites counts averages within
        bandwidth products mean_values mean_weights mean_logs mean_variance log_variance_values
        log_variance_weights log_variance_logs log_variance_variance""",
    "region": "centre root radius",
    "hurdle": "coefficients inside outside",
    # The parts that twins share.
    "uncertainty": "theta covariance dof",
    "window": "X Y steps",
    "intervals": "alpha scores",
    # The default twin.
    "filtering": """step unexplained posterior intervals tracker forecaster waiting forward clock
        change maintenance said""",
    "posterior": "theta weights means covariances walk slope_walk",
    "forecaster": "plain stack totals",
    "plain forecasts": "thetas precisions outputs residuals ages trends",
    "stack": "products batches masses log_losses",
    "refinement": "first_run error_left trials tested looked shift",
    "summarised": "region excess unlike shift first_run errors least_error",
    "clock": "instant unit",
    "change": "onset noticed declared usual searched",
    # Its filter.
    "tracker": "model window belief checkpoints learned_at taken announced with_discrepancy",
    "state space": """diffuse spread stated rounding functions box dynamic simultaneous tick pace
        inflation variances""",
    "variances": """walk slope_walk effect slope_effect noise correlated length growth ends
        lasting fading discrepancy renewal level_walk level_effect""",
    "mixture": "log_weights means covariances onsets shocks paths biased",
    "saved belief": "step belief",
    "batch": """step elapsed X Y side size positions origin linearisation memory declared guesses
        projection previous alarmed fit""",
    "linearisation": "at mean jacobian variance",
    "memory": "at output jacobian decays shares",
    "batch fit": "level own_level errors bias shocks",
    # A simulator with memory.
    "forcing": """instants origins positions experiments values measured needed restarts step
        calendar""",
    "traced": "trajectories modes rows spin_up",
    "spin-up": "positions errors since until usual level",
    "usual errors": "size correlation",
    "trajectories": "forcing front checkpoints",
    "front": "position at terms steps states",
    "checkpoint": "position outputs state",
    # The paper's twin, and the predictive one.
    "paper": "step uncertainty window monitored_from kept first_run last_run emulator monitor",
    "jackknife": "theta noise alphas widths step nearest scores",
    "predictive": "step uncertainty window intervals theta fit said residuals recent origin sums",
    "recent": "rows stuck last streak repeats count time ticks",
}
LAYOUTS = {kind: tuple(names.split()) for kind, names in _LAYOUTS.items()}


def pack(layout: str, source: Any = None, /, **values: Any) -> Record:
    """Return a record of some values, and of a source's attributes for the rest of its names."""
    return {
        name: _plain(values[name] if name in values else getattr(source, name))
        for name in LAYOUTS[layout]
    }


def unpack(layout: str, record: Mapping[str, Any]) -> Record:
    """Return a record's values, if it has just the names that it should."""
    check_layout(layout, record, set(LAYOUTS[layout]))
    return dict(record)


def forcing_from(record: Mapping[str, Any], outputs: int) -> Forcing:
    """Return the rows of a record. Under formats 1 and 2, each needed all of so many outputs."""
    needed = np.ones((len(record["instants"]), outputs), bool)
    restarts = np.zeros(len(needed), bool)
    return Forcing(**unpack("forcing", {"needed": needed, "restarts": restarts, **record}))


def bearings_record(bearings: Mapping[str, Bearing]) -> Record:
    """Return the bearings of a problem's angles, by name."""
    return {name: pack("bearing", each) for name, each in bearings.items()}


def bearings_from(record: Mapping[str, Any] | None) -> dict[str, Bearing]:
    """Undo `bearings_record`."""
    return {name: Bearing(**unpack("bearing", each)) for name, each in (record or {}).items()}


def _plain(value: Any) -> Any:
    """Lay arrays out as they will be when read back, so that a restart changes no rounding."""
    if isinstance(value, np.ndarray):
        return np.asarray(value, order="C")
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.detach().cpu().numpy().copy() if hasattr(value, "detach") else value


def check_layout(layout: str, found: Iterable[str], expected: set[str] | None) -> None:
    """Refuse a record whose names are not those expected. None is an unknown kind."""
    if expected is None:
        raise _misfit(f"it holds an object of the unknown kind {layout!r}")
    if differing := expected.symmetric_difference(found):
        raise _misfit(f"its {layout} differs in {listing(sorted(differing))}")


@contextmanager
def restoring() -> Iterator[None]:
    """Blame the saved state if the block cannot rebuild something from it."""
    try:
        yield
    except BotwinError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise _misfit(f"reading it gave {type(error).__name__}: {error}") from error


def _misfit(cause: str) -> StateError:
    return StateError(
        f"The saved state does not fit its format: {cause}. It is damaged, or was written by an "
        "unreleased botwin. Restore a copy, or use another folder."
    )
