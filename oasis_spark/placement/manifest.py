"""The keys that placement adds to `manifest.json`. These models are their format."""

from typing import Any

from oasis_spark.common.folders import SCORES
from oasis_spark.experiment.manifest import Counts, Manifest

DEGREES = ["producer_degree", "consumer_degree"]  # the columns that members/ has with `--edges`


class PlacementCounts(Counts):
    edges: int | None = None  # absent without `--edges`


class PlacementManifest(Manifest):
    counts: PlacementCounts
    pool_share: float  # of the consumers
    has_scores: bool = False  # `--edges` had every arm's column of scores

    @property
    def table_names(self) -> list[str]:
        return [name for name in self.config.kind.tables if name != SCORES or self.has_scores]

    @property
    def status_cells(self) -> dict[str, Any]:
        return {"edges": self.counts.edges}
