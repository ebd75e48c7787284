"""The kinds of design. The core is an ordinary A/B test, and each kind is a plug-in that declares what it adds.

To add a kind, write a `Kind`, and add a line to `KINDS`. Its name there is its value of `compensation.method`. The
core imports no kind, and finds each one only through this module.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pkgutil import resolve_name

from oasis_spark.notices.catalogue import CODES
from oasis_spark.stats.checks import Check
from oasis_spark.stats.estimators import Registry

KINDS = {
    "boosts": "oasis_spark.boosts.kind:BOOSTS",
    "placement": "oasis_spark.placement.kind:PLACEMENT",
}


@dataclass(frozen=True, kw_only=True)
class Kind:
    """One way to run an experiment.

    The last six fields each name a Python object, as "module:name". They are imported only when a command needs them,
    so that reading the settings loads no Spark. Their defaults add nothing to an ordinary A/B test.
    """

    tables: tuple[str, ...] = ("members",)  # all that a run may have. Every run has members/
    format_version: int = 1  # of its runs. A ranker refuses one that is newer than it knows
    pool_rate: float = 0.5  # the default of `compensation.rate`
    models_feedback: bool = False  # its estimates rest on the table of feedback, which must then be whole and dated
    is_redesigned: bool = False  # every few days. If not, the timeline has a point for each week
    estimators: Registry  # the first is the default for the total effect
    checks: Sequence[Check] = ()  # beside those that every readout runs
    planner: str  # a function of a request, the earlier runs and a cache, which returns a `design.plan.Plan`
    manifest: str = "oasis_spark.experiment.manifest:Manifest"  # or a subclass with more keys
    plugin: str = "oasis_spark.readout.plugin:Plugin"  # or a subclass that attaches columns to the members
    reporter: str = "oasis_spark.report.reporter:Reporter"  # or a subclass that has more to say
    checker: str | None = None  # a function from a `checking.served.Request` to a `report.check.Checked`
    scores: str | None = None  # a function of a run's tables and manifest, which gives `design.rankers.mean_scores`


def kind_named(name: str) -> Kind:
    kind: Kind = resolve_name(KINDS[name])
    return kind


def every_kind() -> list[Kind]:
    return [kind_named(name) for name in KINDS]


def known_codes() -> list[str]:
    """Return every finding's code. A kind declares those of its own checks when it is loaded."""
    every_kind()
    return list(CODES)
