"""How library code tells its caller what it is doing. The command line draws it; by default it is only logged."""

import logging
from collections.abc import Iterable

from oasis_spark.notices import Notice

log = logging.getLogger("oasis_spark")


def stage(name: str) -> None:
    """Report that a new stage has begun, and so that the last one is over."""
    log.info(name, extra={"kind": "stage"})


def step(detail: str) -> None:
    """Report progress within the stage. This replaces the last step."""
    log.info(detail, extra={"kind": "step"})


def note(text: str) -> None:
    """Report a decision that the user should be able to see afterwards."""
    log.info(text, extra={"kind": "note"})


def warn(notices: Iterable[Notice]) -> None:
    """Report the warnings of a command whose result has no place for them."""
    for notice in notices:
        log.warning(str(notice), extra={"kind": "note"})
