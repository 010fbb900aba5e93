"""Keeping NumPy's and SciPy's thread pools out of torch's way."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread inside the block. Also a decorator.

    Fitting alternates small SciPy and torch calls. Each library's idle threads spin on the cores
    that the other wants, which triples the time. The user's simulator never runs inside the block.
    """
    with _blas().limit(limits=1):
        yield
