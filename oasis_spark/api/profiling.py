"""`profile`."""

import datetime as dt
import uuid

from pyspark.sql import SparkSession

from oasis_spark.api.arguments import Path, Settings, Table, as_config, as_request
from oasis_spark.api.command import command
from oasis_spark.api.outputs import PROFILE, open_results
from oasis_spark.api.results import Profile
from oasis_spark.common.records import to_json
from oasis_spark.errors import InputError
from oasis_spark.experiment.results import ResultsFolder
from oasis_spark.report.profile import profile_report
from oasis_spark.runtime.replace import replace_table, require_ours
from oasis_spark.runtime.store import require_shared


def _require_replaceable(spark: SparkSession, results: ResultsFolder) -> None:
    """Clusters are ours only beside the `profile.json` that was written with them."""
    store, path = results.store, f"{results.folder}/clusters"
    if store.exists(path) and "profile.json" not in results.replaceable(()):
        raise InputError(f"{path}: exists, and is not an earlier profile's. Move it, or choose another --out.")
    require_ours(spark, store, path, {"member", "cluster"}, "an earlier profile's")


@command
def profile(
    spark: SparkSession, edges: Table, config: Settings, *, as_of: dt.date | str | None = None, out: Path | None = None
) -> Profile:
    """Find the graph's clusters and recommend a design. The session must have the GraphFrames jar."""
    from oasis_spark.graph import profile as graph_profile  # nothing else imports GraphFrames

    request = as_request(spark, edges, None, as_config(config), as_of)
    results = open_results(spark, out, PROFILE)
    if results is None:
        return Profile(*graph_profile.profile(request, None))
    store, folder = results.store, results.folder
    _require_replaceable(spark, results)
    require_shared(spark, store, folder)
    scratch = f"{folder}/_scratch-{uuid.uuid4().hex}"
    try:
        clusters, summary = graph_profile.profile(request, scratch)
        files = {"report.html": profile_report(summary).encode(), "profile.json": to_json(summary)}
        with results.locked() as lock:
            results.replaceable(files)
            _require_replaceable(spark, results)
            clusters = replace_table(store, clusters, f"{folder}/clusters")
            results.publish_holding(lock, files)
    finally:
        store.delete(scratch)
    return Profile(clusters, summary)
