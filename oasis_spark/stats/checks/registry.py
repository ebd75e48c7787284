"""The checks that every readout runs.

To add one, write a module here with `WARNINGS` and a function `check`, and add a line to `_REGISTERED`.
"""

from importlib import import_module
from typing import Protocol, cast

from oasis_spark.notices.catalogue import CODES, Code
from oasis_spark.stats.checks.base import Finding, Subject


class Check(Protocol):
    """A module."""

    WARNINGS: list[Code]  # those that only it raises

    def check(self, subject: Subject) -> Finding: ...


# Among warnings with the same action, this is the order in which a reader gets them.
_REGISTERED = [
    "randomisation",
    "assumptions",
    "new_edges",
    "log_cover",
    "boosts",
    "instruments",
    "response",
    "supply",
    "new_producers",
    "curve_sample",
    "weights",
    "other_estimators",
    "outliers",
    "unequal_spread",
    "metrics",
]
CHECKS = [cast(Check, import_module(f"{__package__}.{name}")) for name in _REGISTERED]


def known_codes() -> list[str]:
    """Return every finding's code. The checks' own are known only once this module has loaded them."""
    return list(CODES)


def run_checks(subject: Subject) -> Finding:
    findings = [each.check(subject) for each in CHECKS]
    warnings = [warning for finding in findings for warning in finding.warnings]
    return Finding(warnings, {key: record for finding in findings for key, record in finding.records.items()})
