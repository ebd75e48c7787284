"""The paper's design, as the core sees it: its tables, its estimators, its checks and its parts."""

from pkgutil import resolve_name

from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.kinds import Kind
from oasis_spark.stats.estimators import Estimator

# To add an estimator, write a subclass of `Estimator`, and add a line here. This is the order of the rows of
# effects.csv, and also the order of preference for the headline.
_ESTIMATORS = [
    "oasis_spark.boosts.stats.dose:Dose",
    "oasis_spark.boosts.stats.importance:Importance",
    "oasis_spark.stats.estimators:Unadjusted",
    "oasis_spark.stats.estimators:Classic",
]
ESTIMATORS: dict[str, Estimator] = {each.name: each() for each in map(resolve_name, _ESTIMATORS)}


# To add a check, write a function from a `BoostSubject` to a `Finding`, and add a line here.
_CHECKS = [
    "design_checks:review_assumptions",
    "design_checks:review_new_edges",
    "design_checks:review_log_cover",
    "design_checks:review_boosts",
    "dose_checks:review_instruments",
    "dose_checks:review_response",
    "dose_checks:review_response_model",
    "dose_checks:review_supply",
    "design_checks:review_new_producers",
    "dose_checks:review_curve_sample",
    "importance_checks:review_weights",
    "importance_checks:review_other_estimators",
]

BOOSTS = Kind(
    tables=("members", "edges", "boosts", "producers", PRODUCER_BOOSTS),
    models_feedback=True,
    is_redesigned=True,
    estimators=ESTIMATORS,
    checks=[resolve_name(f"oasis_spark.boosts.stats.{each}") for each in _CHECKS],
    planner="oasis_spark.boosts.design.job:build_problem",
    manifest="oasis_spark.boosts.manifest:BoostManifest",
    plugin="oasis_spark.boosts.readout.plugin:BoostPlugin",
    reporter="oasis_spark.boosts.report.reporter:BoostReporter",
    checker="oasis_spark.boosts.check:check",
    scores="oasis_spark.boosts.design.guardrails:logged_scores",
)
