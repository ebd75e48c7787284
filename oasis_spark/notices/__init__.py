"""Findings. Each code is declared once, as in `catalogue`: what it means, its cure, and what is done about it.

A check says only what it found, with `warn`. The jobs, the verdict, the report and the manual take the rest from there.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from oasis_spark.errors import InputError
from oasis_spark.notices.catalogue import CODES, Action

__all__ = ["CODES", "Action", "Notice", "accepted_codes", "enforce", "how_to_accept", "warn", "withholding"]

REFUSED, WITHHELD, ACCEPTED, CORRECTED, NOTED = _GRAVEST_FIRST = (
    "refused",
    "withheld",
    "accepted",
    "corrected",
    "noted",
)
_LABELS = {
    REFUSED: "A design would be refused",
    WITHHELD: "Total effect withheld",
    ACCEPTED: "Accepted by the settings",
    CORRECTED: "Allowed for",
    NOTED: "Note",
}
_DONE = {Action.REFUSE: REFUSED, Action.CORRECT: CORRECTED, Action.NOTE: NOTED}


@dataclass(frozen=True)
class Notice:
    """A finding for the reader of a result: a stable code, and a message that ends with its cure."""

    code: str
    message: str
    action: str = ""  # what was done. An older run of format 1 lacks it, and only noted its findings
    metrics: list[str] | None = None  # those that it concerns, or None for all

    def __str__(self) -> str:
        done = "" if self.label == _LABELS[NOTED] else f" {self.label}."
        return f"Warning ({self.code}):{done} {self.message}"

    @property
    def label(self) -> str:
        return _LABELS.get(self.action, _LABELS[NOTED])

    def concerns(self, metric: str) -> bool:
        return self.metrics is None or metric in self.metrics


def warn(code: str, finding: str, metrics: Iterable[str] | None = None, action: Action | None = None) -> Notice:
    """Report a finding. `metrics` are the metrics or the columns concerned.

    Give an `action` only where this case is not the code's usual one, such as a fault that could be put right.
    """
    message, done = f"{finding} {CODES[code].cure.replace('`', '')}", _DONE.get(action or CODES[code].action, WITHHELD)
    return Notice(code, message, done, None if metrics is None else list(metrics))


def enforce(notices: Iterable[Notice], accept: Collection[str]) -> list[Notice]:
    """Refuse what must be refused, unless the team has accepted it. Return each finding once, the gravest first."""
    found = [
        replace(each, action=ACCEPTED) if each.code in accept and each.action in (REFUSED, WITHHELD) else each
        for each in {repr(each): each for each in notices}.values()
    ]
    if refused := [each for each in found if each.action == REFUSED]:
        raise InputError(*(f"{each.message} {how_to_accept([each.code])}" for each in refused))
    return sorted(found, key=lambda each: _GRAVEST_FIRST.index(each.action))


def how_to_accept(codes: Iterable[str]) -> str:
    listed = ", ".join(f'"{code}"' for code in dict.fromkeys(codes))
    return f"If you have looked into this and it does no harm, add {listed} to the setting accept."


def withholding(notices: Iterable[Notice], metrics: Collection[str]) -> list[Notice]:
    """Return the findings that withhold the total effect of any of these metrics."""
    return [each for each in notices if each.action == WITHHELD and any(map(each.concerns, metrics))]


def accepted_codes(notices: Iterable[Notice]) -> list[str]:
    return list(dict.fromkeys(each.code for each in notices if each.action == ACCEPTED))
