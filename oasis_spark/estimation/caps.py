"""What `estimate.winsorize` removed, from each arm and from each level of a segment."""

from collections import defaultdict

import numpy as np
from pyspark.sql import Column
from pyspark.sql import functions as F

from oasis_spark.design.cell_columns import arm_index
from oasis_spark.errors import some
from oasis_spark.estimation.analysis import Analysis
from oasis_spark.estimation.diagnostics import Cap, CappedInArm
from oasis_spark.estimation.levels import Segment
from oasis_spark.inference.consumers import EVERYONE
from oasis_spark.notices import Notice, warn

_FLATTENED = 0.2  # of a level's values other than 0, where that is also over twice the share among all members
_LEAST_CAPPED = 5  # members


def _figures(analysis: Analysis, k: int) -> list[Column]:
    """Over the members who have a value: their number, and those whose value is not 0 or is capped.

    Then how many the cap raised and lowered, and by how much.
    """
    scale, given = analysis.reduced.encoder.values, F.col(f"values_{k}")
    sides = np.flatnonzero(analysis.plan.has_values[:, k]).tolist()
    value = F.when(F.col("side").isin(sides) & ~F.isnan(given), given)
    raised, lowered = F.lit(float(scale.low[k])) - value, value - float(scale.high[k])
    counts = [
        F.count(value),
        F.count_if((value != 0) | (raised > 0) | (lowered > 0)),
        F.count_if(raised > 0),
        F.count_if(lowered > 0),
    ]
    return [*counts, *(F.sum(F.greatest(each, F.lit(0.0))) for each in (raised, lowered))]


def measure_caps(analysis: Analysis, names: list[str], segments: list[Segment]) -> tuple[list[Cap], list[Notice]]:
    """`names` are those of the columns of values. A column that was not capped has no `Cap`."""
    scale, arms = analysis.reduced.encoder.values, analysis.plan.arms
    capped = [k for k in range(len(names)) if np.isfinite(scale.high[k])]
    if not capped:
        return [], []
    columns, everyone = ["side", "cell", *(f"values_{k}" for k in capped)], F.array(F.lit(EVERYONE))
    rows = analysis.rows.select(
        *columns, F.explode(F.concat(everyone, "levels") if segments else everyone).alias("level")
    )
    if analysis.counted:
        rows = rows.unionByName(analysis.counted.rows.select(*columns, F.lit(EVERYONE).alias("level")))
    figures = [figure for k in capped for figure in _figures(analysis, k)]
    grouped = rows.groupBy("level", arm_index(F.col("cell"))).agg(
        *(each.alias(f"c{n}") for n, each in enumerate(figures))
    )
    by_level: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((len(arms), len(capped), 6)))
    for level, arm, *found in grouped.collect():
        by_level[level][arm] = np.reshape(found, (len(capped), -1))

    caps = []
    for place, k in enumerate(capped):
        by_arm = {
            arm: CappedInArm(members=members, raised=raised, lowered=lowered, added=added, removed=removed)
            for arm, (members, _, raised, lowered, added, removed) in zip(
                arms, by_level[EVERYONE][:, place], strict=True
            )
        }
        caps.append(Cap(column=names[k], low=scale.low[k], high=scale.high[k], arms=by_arm))

    def share_capped(level: int) -> np.ndarray:
        _, values, raised, lowered = by_level[level].sum(axis=0).T[:4]
        return np.where(raised + lowered >= _LEAST_CAPPED, (raised + lowered) / np.maximum(values, 1), 0.0)

    flattened = [
        f'{share:.0%} of the values of "{names[k]}" in {segment.name} "{name}"'
        for segment in segments
        for level, name in enumerate(segment.levels, segment.first)
        for k, share, overall in zip(capped, share_capped(level), share_capped(EVERYONE), strict=True)
        if share > max(_FLATTENED, 2 * overall)
    ]
    message = f"The cap of estimate.winsorize cuts {some(flattened, 5)}, and so hides much of any effect there."
    return caps, [warn("cap_flattens_level", message)] if flattened else []
