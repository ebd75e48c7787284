"""How library code tells its caller what it is doing. The command line draws it; by default it is only logged."""

import logging
from collections.abc import Iterable

from oasis_spark.notices import Notice

log = logging.getLogger("oasis_spark")


def stage(name: str) -> None:
    """A new stage has begun, so the last one is over."""
    log.info(name, extra={"kind": "stage"})


def step(detail: str) -> None:
    """Progress within the stage, which replaces the last step."""
    log.info(detail, extra={"kind": "step"})


def note(text: str) -> None:
    """A decision that the user should be able to see afterwards."""
    log.info(text, extra={"kind": "note"})


def warn(notices: Iterable[Notice]) -> None:
    """For a command whose result has no place for warnings."""
    for notice in notices:
        log.warning(str(notice), extra={"kind": "note"})
