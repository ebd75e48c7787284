"""The keys that placement adds to `manifest.json`. These models are their format."""

from typing import Any

from oasis_spark.experiment.manifest import Counts, Manifest

DEGREES = ["producer_degree", "consumer_degree"]  # the columns that members/ has with `--edges`


class PlacementCounts(Counts):
    edges: int | None = None  # absent without `--edges`


class PlacementManifest(Manifest):
    counts: PlacementCounts
    pool_share: float  # of the consumers

    @property
    def status_cells(self) -> dict[str, Any]:
        return {"edges": self.counts.edges}
