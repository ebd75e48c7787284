"""Counts from one shard that show whether a log fits the method. `inputs.log_checks` judges their totals."""

import itertools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.runtime.batches import run_starts
from oasis_spark.runtime.shards.packing import Tally

SAME = 1e-3  # of a consumer's attention. Two arms that move less than this differ by rounding alone
_FIRST = 1_000  # rows, which nearly always settle a question, and spare a pass over the others
_MOST_POSITION = 2**20
_PLACEHOLDERS = [
    *("undefined", "none", "null", "nil", "nan", "n/a", "<na>", "\\n", "unknown", "anonymous", "[object object]"),
    "00000000-0000-0000-0000-000000000000",
]
_PAIRED = 0.9  # how often a second position must come, for each first one


def arms_that_differ(consumer: Ints, p: list[Floats]) -> Tally:
    """For each pair of arms, whether some consumer's probabilities differ."""
    tally: Tally = {}
    for one, other in itertools.combinations(range(len(p)), 2):
        is_plain = np.any(np.abs(p[one][:_FIRST] - p[other][:_FIRST]) > 2 * SAME)
        differ = is_plain or np.any(np.bincount(consumer, np.abs(p[one] - p[other])) > 2 * SAME)
        tally["differ", one, other] = int(differ)
    return tally


def _are_whole(scores: Floats) -> bool:
    return bool(np.all((scores == np.floor(scores)) & (scores < _MOST_POSITION)))


def _count_positions(consumer: Ints, scores: Floats) -> tuple[int, int]:
    """The consumers who have several rows, and those of them whose scores could be the positions of whole lists.

    Such scores start at 0 or 1 and skip no number. None is commoner than the one before it, and the second is about as
    common as the first.
    """
    keys, times = np.unique(consumer.astype(np.int64) * _MOST_POSITION + scores.astype(np.int64), return_counts=True)
    owner, value = np.divmod(keys, _MOST_POSITION)
    is_first = run_starts(owner)
    is_second = np.r_[False, is_first[:-1]] & ~is_first
    before = np.r_[0, times[:-1]]
    follows = (value == np.r_[0, value[:-1]] + 1) & (times <= before) & (~is_second | (times >= _PAIRED * before))
    breaks = np.bincount(owner, np.where(is_first, value > 1, ~follows))
    has_second = np.bincount(owner, is_second) > 0
    return int(np.sum(np.bincount(owner, times) > 1)), int(np.sum(has_second & (breaks == 0)))


def score_signs(arm: int, consumer: Ints, scores: Floats, total: Floats, has_choice: Flags) -> Tally:
    """`total` and `has_choice`, of several edges, are by consumer. A score is NaN where a pilot did not run the arm."""
    is_blank, zeros = has_choice & (total == 0), np.flatnonzero(scores == 0)
    tally: Tally = {
        ("choosers", arm): np.sum(has_choice & ~np.isnan(total)),
        ("blank", arm): is_blank.sum(),
        ("zeros", arm): has_choice[consumer[zeros]].sum(),
        ("blank_zeros", arm): is_blank[consumer[zeros]].sum(),
    }
    first, known = scores[:_FIRST], ~np.isnan(total)
    if not _are_whole(first[~np.isnan(first)]):
        return tally | {("fractions", arm): 1}
    if not known.all():
        consumer, scores = consumer[known[consumer]], scores[known[consumer]]
    if not _are_whole(scores):
        return tally | {("fractions", arm): 1}
    if len(scores) and scores.min() < scores.max():
        tally["with_rows", arm], tally["with_positions", arm] = _count_positions(consumer, scores)
    else:
        tally["with_rows", arm] = np.sum(np.bincount(consumer) > 1)
    return tally


def placeholder_rows(side: str, ids: pa.Array, rows: Ints) -> Tally:
    """Count the rows of ids that stand for nobody. `rows` has the count for each of these distinct ids."""
    if pa.types.is_integer(ids.type):
        return {}
    found = np.flatnonzero(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(ids)), pa.array(_PLACEHOLDERS, ids.type)))
    return {("placeholder", side, ids[k].as_py().strip()): int(rows[k]) for k in found}


def id_ranges(members: pa.Table, sides: dict[str, Flags], shard: int) -> Tally:
    """Each side's least and greatest id, if all are whole numbers. Totals add, so each shard has keys of its own."""
    ids = members["member"]
    if not pc.all(pc.match_substring_regex(ids, r"^(0|[1-9]\d{0,17})$"), min_count=0).as_py():
        return {"ids_of_text": 1}
    numbers, tally = ids.cast(pa.int64()).to_numpy(), dict[object, int]()
    for side, is_on_it in sides.items():
        if is_on_it.any():
            tally["least_id", side, shard] = int(numbers[is_on_it].min())
            tally["greatest_id", side, shard] = int(numbers[is_on_it].max())
    return tally
