"""The ``botwin`` command."""

from botwin.cli.app import main

__all__ = ["main"]
