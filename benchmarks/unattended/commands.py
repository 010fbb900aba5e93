"""The command line, each call in a process of its own that has imported torch already."""

import json
import multiprocessing
import os
import sys
from pathlib import Path

import botwin.twin.twin  # noqa: F401
from botwin.cli import main


def _become(arguments, folder):
    os.chdir(folder)
    for descriptor, name in enumerate(("out.txt", "err.txt"), 1):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), descriptor)
    sys.argv = ["botwin", *arguments, "--json"]
    main()


def start(line, folder):
    process = multiprocessing.get_context("fork").Process(
        target=_become, args=(line.split(), folder)
    )
    process.start()
    return process


def call(line, folder):
    """Return a command's exit status, and what it printed."""
    process = start(line, folder)
    process.join()
    out, err = (Path(folder, name).read_text() for name in ("out.txt", "err.txt"))
    return process.exitcode, json.loads(out) if out else {"error": err}


def size(folder):
    """Return the megabytes in a folder."""
    return sum(each.stat().st_size for each in Path(folder).rglob("*") if each.is_file()) / 1e6
