"""Placement, as the core sees it: its estimators, its checks and its parts."""

from oasis_spark.common.folders import SCORES
from oasis_spark.kinds import Kind
from oasis_spark.placement.estimator import Placement
from oasis_spark.placement.review import review_serving, review_sides
from oasis_spark.stats.estimators import Classic, Unadjusted

PLACEMENT = Kind(
    tables=("members", SCORES),
    format_version=2,
    pool_rate=1.0,
    estimators={each.name: each for each in (Placement(), Unadjusted(), Classic())},
    checks=[review_serving, review_sides],
    planner="oasis_spark.placement.design:plan",
    manifest="oasis_spark.placement.manifest:PlacementManifest",
    plugin="oasis_spark.placement.readout:PlacementPlugin",
    reporter="oasis_spark.placement.report:PlacementReporter",
    checker="oasis_spark.placement.check:check",
    scores="oasis_spark.placement.design:logged_scores",
)
