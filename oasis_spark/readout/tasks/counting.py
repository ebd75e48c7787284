"""A shard's part of the census. Each count has the shape (sides, cells)."""

from typing import Any

import numpy as np

from oasis_spark.common.arrays import BUCKETS, Floats
from oasis_spark.common.grouped import sums_by
from oasis_spark.readout.tasks.responses import Combining
from oasis_spark.runtime.batches import combined
from oasis_spark.runtime.shards.packing import Tally
from oasis_spark.runtime.shards.tallies import Greatest, Least
from oasis_spark.stats.sums.tails import Tail


def count(members: dict[str, Any], shape: tuple[int, int], combining: Combining, clustered: bool) -> Tally:
    """`members` are the people's columns, with their totals of responses and their exposures."""
    size = shape[0] * shape[1]
    group = members["side"].astype(np.intp) * shape[1] + members["cell"]

    def total(values: Any) -> Floats:
        return sums_by(group, values, size).reshape(shape)

    def least(values: Floats) -> Least:
        return Least(combined("min", group, values, size).reshape(shape))

    def greatest(values: Floats) -> Greatest:
        return Greatest(combined("max", group, values, size).reshape(shape))

    has_row, has_edges = members["is_row"] > 0, members["children"] > 0
    exposure, tables = np.where(has_edges, members["exposure"], np.nan), range(combining.tables)
    tally: Tally = {name: total(members[name]) for name in ("is_row", "empty", "feedback_rows")} | {
        "members": total(None),
        "with_rows": total(has_row),
        "with_edges": total(has_edges),
        "with_feedback": total(members["feedback_rows"] > 0),
        "with_traits": total(members["has_traits"]),
    }
    tally |= {"low": least(exposure), "high": greatest(exposure)}
    for k in tables:
        rows = members[f"rows_{k}"]
        tally |= {("rows", k): total(rows), ("with_rows", k): total(rows > 0), ("with_one_row", k): total(rows == 1)}
    for k, aggregate in enumerate(combining.values):
        value, filled = members[f"value_{k}"], members[f"filled_{k}"]
        counted = value if aggregate == "mean" else np.where(filled > 0, value, 0.0)
        tally |= {("least", k): least(counted), ("greatest", k): greatest(counted), ("filled", k): total(filled)}
        tally["tail", k] = Tail.of(counted, members["key"])
        tally |= {("with_value", k): total(filled > 0), ("filled_again", k): total(filled > 1)}
    for k in range(combining.suspects):
        first, last = members[f"first_suspect_{k}"], members[f"last_suspect_{k}"]
        tally |= {("first", k): least(first), ("last", k): greatest(last), ("mixed", k): total(first < last)}
    for k in range(len(combining.covariates)):
        tally["varying", k] = total(members[f"least_{k}"] < members[f"greatest_{k}"])
    for name, column in members.items():
        if name.rpartition("_")[0] in ("covariate", "least", "trait"):  # whatever can become a covariate
            is_empty = np.isnan(column)
            tally |= {("sum", name): total(np.where(is_empty, 0.0, column)), ("count", name): total(~is_empty)}
            tally["rows_without", name] = total(is_empty & has_row)
    if clustered:
        slot = (members["side"].astype(np.intp) * BUCKETS + members["bucket"]) * shape[1] + members["cell"]
        who = [None, *(members[f"rows_{k}"] > 0 for k in tables)]
        counts = [np.bincount(slot, each, size * BUCKETS) for each in who]
        tally["by_bucket"] = np.array(counts, float).reshape(len(who), shape[0], BUCKETS, shape[1])
    return tally
