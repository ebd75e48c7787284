"""Which of a nested table's arrays and maps hold the candidates. Others may hold such things as a history."""

from collections.abc import Iterable

from pyspark.sql import types as T

from oasis_spark.common.words import fold
from oasis_spark.drafting.columns import SCORE_WORDS, has_word
from oasis_spark.errors import InputError, quoted
from oasis_spark.tables.likely import closeness
from oasis_spark.tables.named import Named
from oasis_spark.tables.nested import KEY, Leaf, list_length, nested_leaves, unnest
from oasis_spark.tables.table import InputTable

_LIST_WORDS = {"items", "candidates", "results", "inview", "shown", "impressions", "slate", "ranked", "hits", "feed"}
_OTHER_LISTS = {"history", "recent", "previous", "past", "cart", "related", "similar", "mentioned", "tags", "followed"}
_OTHER_LISTS |= {"clicked", "liked", "bought", "purchased", "blocked", "features", "embedding"}
_SAMPLE_ROWS = 2_000


def _is_key(leaf: Leaf) -> bool:
    return leaf.name == f"{leaf.lists[-1]}.{KEY}" and leaf.in_map


def _beside(anchor: Leaf, leaves: list[Leaf], lengths: dict[str, list[int | None]]) -> list[Leaf]:
    """Return the fields that have one value for each of the anchor's. Maps are matched by key, and arrays by place."""

    def is_parallel(leaf: Leaf) -> bool:
        pairs = zip(lengths[leaf.lists[0]], lengths[anchor.lists[0]], strict=True)
        return all(own in (other, None) for own, other in pairs)

    def is_beside(leaf: Leaf) -> bool:
        if leaf.lists == anchor.lists[: len(leaf.lists)]:
            return True
        if len(leaf.lists) > 1:
            return False
        if leaf.in_map:
            return not _is_key(leaf) and (is_parallel(leaf) or has_word(leaf.name, SCORE_WORDS))
        return not anchor.in_map and is_parallel(leaf)

    return [leaf for leaf in leaves if is_beside(leaf)]


def _choose_list(table: InputTable, leaves: list[Leaf], lengths: dict[str, list[int | None]]) -> Leaf | None:
    """Return a field of the list of candidates, or None if each row of the table is one candidate."""
    plain = [*table.names, *(leaf.name for leaf in leaves if not leaf.lists)]
    plain = [name for name in plain if name not in lengths]
    signs: dict[Leaf, int] = {}
    for leaf in leaves:
        could_be_id = isinstance(leaf.kind, T.StringType | T.IntegralType | T.BinaryType)
        if leaf.lists and could_be_id and not has_word(leaf.lists[-1].rpartition(".")[2], _OTHER_LISTS):
            family = [each for each in _beside(leaf, leaves, lengths) if each.lists]
            is_scored = any(has_word(each.name, SCORE_WORDS) for each in family)
            is_named = closeness("producer", leaf.name) is not None
            signs[leaf] = 2 * is_scored + has_word(leaf.lists[-1], _LIST_WORDS) + is_named
    # An array of ids comes before a map, whose keys then repeat it.
    ranked = sorted((leaf for leaf in signs if signs[leaf]), key=lambda leaf: (-signs[leaf], leaf.in_map))
    own_signs = 2 * any(has_word(name, SCORE_WORDS) for name in plain) + 1
    if not any(closeness("producer", name) is not None for name in plain):
        own_signs = 0
    if not ranked or signs[ranked[0]] < own_signs:
        return None
    covered = {each.lists for each in _beside(ranked[0], leaves, lengths)}
    rivals = [leaf for leaf in ranked if leaf.lists not in covered and signs[leaf] == signs[ranked[0]]]
    if rivals or signs[ranked[0]] == own_signs:
        names = [leaf.name for leaf in ranked] + [name for name in plain if closeness("producer", name) is not None]
        raise InputError(
            f"{table.label}: cannot tell which list holds the ranker's candidates. The ids could be {quoted(names)}."
            f" Run init again with --set {table.section}.producer=COLUMN."
        )
    return ranked[0]


def flattened_table(table: InputTable, known: Iterable[str], may_choose: bool) -> InputTable:
    """Give every field of the structs a column, and every candidate a row.

    `known` are the columns of ids, as far as they are known. If none is in a list, one is found only with `may_choose`.
    """
    if not (leaves := nested_leaves(table)):
        return table
    lists = list(dict.fromkeys(leaf.lists[0] for leaf in leaves if leaf.lists))
    sizes = table.frame.where(table.is_row).select(*(list_length(table, name) for name in lists))
    rows = sizes.take(_SAMPLE_ROWS) if lists else []
    lengths = {name: [row[k] for row in rows] for k, name in enumerate(lists)}
    anchor = next((leaf for name in known for leaf in leaves if leaf.lists and fold(leaf.name) == fold(name)), None)
    if anchor is None and may_choose:
        anchor = _choose_list(table, leaves, lengths)
    fields = _beside(anchor, leaves, lengths) if anchor else [leaf for leaf in leaves if not leaf.lists]
    return unnest(table, Named.of([[anchor.name]] if anchor else [], *(leaf.name for leaf in fields)))
