"""Optional dependencies, which name themselves when they are missing."""

from importlib import import_module
from typing import Any

from botwin.problem.errors import MissingExtraError


def require(module: str, *, extra: str, purpose: str) -> Any:
    """Import a module, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}, which could not be imported ({error}). "
            f'In botwin\'s folder, run: pip install ".[{extra}]"'
        ) from None
