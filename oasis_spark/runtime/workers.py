"""Spares a Python worker most of the garbage collection that Spark has it run after every task."""

import gc
import sys
from functools import cache


@cache
def _freeze(modules: int) -> None:
    gc.freeze()


def freeze_imports() -> None:
    """Walking the objects of pandas and Numba takes longer than a small task. It acts again only after an import."""
    _freeze(len(sys.modules))
