"""What `estimate.winsorize` removed, from each arm and from each level of a segment."""

from collections import defaultdict
from functools import partial

import numpy as np

from oasis_spark.errors import some
from oasis_spark.notices import warn
from oasis_spark.readout.inputs.levels import Segment
from oasis_spark.readout.reduce.analysis import Analysis
from oasis_spark.readout.results.diagnostics import Cap, CappedInArm
from oasis_spark.readout.results.segments import Doubt
from oasis_spark.readout.tasks.summing import count_capped
from oasis_spark.stats.sums.consumers import EVERYONE

_FLATTENED = 0.2  # of a level's values other than 0, where that is also over twice the share among all members
_LEAST_CAPPED = 5  # members


def measure_caps(analysis: Analysis, names: list[str], segments: list[Segment]) -> tuple[list[Cap], list[Doubt]]:
    """`names` are those of the columns of values. A column that was not capped has no `Cap`."""
    scale, arms = analysis.encoder.values, analysis.prepared.spec.arms
    capped = [k for k in range(len(names)) if np.isfinite(scale.high[k])]
    if not capped:
        return [], []
    prepared = analysis.prepared
    tables = [prepared.rows, *([prepared.counted.rows] if prepared.counted else [])]
    task = partial(
        count_capped, tables=tables, scale=scale, has_values=prepared.spec.has_values, capped=capped, arms=len(arms)
    )
    by_level = defaultdict(lambda: np.zeros((len(arms), len(capped), 6)), prepared.members.shards.total(task))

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

    flattened = {
        (segment.name, name): f'{share:.0%} of the values of "{names[k]}" in {segment.name} "{name}"'
        for segment in segments
        for level, name in enumerate(segment.levels, segment.first)
        for k, share, overall in zip(capped, share_capped(level), share_capped(EVERYONE), strict=True)
        if share > max(_FLATTENED, 2 * overall)
    }
    listed = some(list(flattened.values()), 5)
    message = f"The cap of estimate.winsorize cuts {listed}, and so hides much of any effect there."
    return caps, [(warn("cap_flattens_level", message), list(flattened))] if flattened else []
