"""What a stochastic simulator's randomness stands for: the system's own, or a numerical error."""

from collections.abc import Mapping
from typing import Any

from botwin.errors import BotwinWarning, NoiseWarning, SettingError
from botwin.problem.settings import check_choice

SYSTEM, NUMERICAL = "system", "numerical"
MEANINGS = {
    SYSTEM: 'The system is taken to be random as the simulator is (randomness="system").',
    NUMERICAL: (
        'The simulator\'s randomness is taken to be numerical (randomness="numerical"), so the '
        "readings are compared with its mean."
    ),
}


def check_randomness(randomness: Any, summaries: Any, stochastic: bool | None) -> str | None:
    """Check the settings of a `Problem`. Summaries are only of a random system, and so imply it."""
    if summaries is not None and not callable(summaries):
        raise SettingError(
            "summaries must be a function of the rows of one realisation, like "
            f"lambda rows: [rows['y'].max(), rows['y'].sum()], not {summaries!r:.60}."
        )
    if randomness is None and summaries is None:
        return None
    randomness = check_choice("randomness", randomness or SYSTEM, [SYSTEM, NUMERICAL])
    if stochastic is False:
        raise SettingError("randomness and summaries are for a stochastic simulator, not this one.")
    if summaries is not None and randomness == NUMERICAL:
        raise SettingError('summaries are of a random system. Leave out randomness="numerical".')
    return str(randomness)


def obstacles_in(settings: Mapping[str, Any], *, paper: bool) -> list[str]:
    """Return those of a job's settings that work only on the simulator's mean."""
    given = {
        'method="paper"': paper,
        "criterion": settings["criterion"] != "auto" and not paper,
        "discrepancy": settings["discrepancy"] is True,
        "model": settings["model"] is not None,
    }
    return [name for name, each in given.items() if each]


def is_of_system(
    stated: str | None, *, earlier: bool, obstacles: list[str]
) -> tuple[bool, list[BotwinWarning]]:
    """Decide whether a job takes a stochastic simulator's randomness as the system's.

    Args:
        stated: The problem's ``randomness``, if the user gave it.
        earlier: Whether the job has always meant the numerical kind: it gives ``noise`` as the
            whole scatter about the mean, or was saved so, or follows a paper.
        obstacles: As `obstacles_in` gives them.

    Returns:
        The answer, and a warning if it is not the default and the user may not know.
    """
    given = " and ".join(obstacles)
    if stated == SYSTEM and given:
        raise SettingError(
            f"{given} compares the readings with the simulator's mean, which is not enough for "
            f'randomness="system". Leave out one or the other.'
        )
    if stated is not None or earlier or not given:
        return stated == SYSTEM or (stated is None and not earlier), []
    warning = NoiseWarning(
        f"Because of {given}, the simulator's randomness was taken as numerical. If the system is "
        f"random too, the intervals may be far too narrow, and {given} should be left out. If it "
        'is not, say so with randomness="numerical".'
    )
    return False, [warning]
