"""The sizes past which botwin refuses at once, and not after hours or with no memory left."""

from botwin.errors import SettingError

FILE_BYTES = 2 * 1024**3
FREE_DIMENSIONS = 50  # inputs and parameters together
OUTPUTS = 50  # each is a GP; a curve has its own way
RUNS = 2000  # in one emulator, whose fit is cubic in them
REPLICATED = 100_000  # runs of a random system, whose emulator holds only its distinct points
EXPERIMENT = 2_000_000  # runs of a selection or an attribution, which have no emulator
READINGS = 200_000  # in one calibration or one batch


def check_size(count: int, limit: int, what: str, cure: str) -> None:
    """Raise an error if ``count`` of ``what`` is over the limit."""
    if count > limit:
        raise SettingError(f"There are {count:,} {what}, and the limit is {limit:,}. {cure}")
