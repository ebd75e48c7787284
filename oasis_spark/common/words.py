"""Names and numbers as users write and read them."""

import datetime as dt
import itertools
import math
import re

# ----------------------------------------------------------------------------------------------------------------------
# How names that users write, such as those of columns and metrics, are compared.


def fold(name: str) -> str:
    """Fold a column's name, so that names match whatever their case and padding."""
    return name.strip().casefold()


# ----------------------------------------------------------------------------------------------------------------------
# Numbers as a reader is shown them.


def number(value: float | None, signed: bool = False) -> str:
    """Write a number with three significant digits, or with all its whole ones."""
    if value is None:
        return "n/a"
    sign = "+" if signed and value else ""
    if value == 0 or not 1e-4 <= abs(value) < 1e12:
        return f"{value:{sign}.3g}"
    return f"{value:{sign},.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def percent(value: float | None, signed: bool = False) -> str:
    if value is None:
        return "n/a"
    return f"{value:{'+' if signed and value else ''},.{2 if 0 < abs(value) < 0.01 else 1}%}"


def day_spans(days: list[dt.date]) -> list[str]:
    """Spell out these days. A run of over three days is named by its ends."""
    spans = []
    for _, together in itertools.groupby(enumerate(days), lambda pair: pair[1].toordinal() - pair[0]):
        run = [day.isoformat() for _, day in together]
        spans += run if len(run) <= 3 else [f"{run[0]} through {run[-1]}"]
    return spans


def printable(text: str) -> str:
    """Make text safe to print, since names from users' data must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
