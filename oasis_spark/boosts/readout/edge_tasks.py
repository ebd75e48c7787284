"""The edges of producers in arms, with a row for each run that has them. A shard holds whole pairs."""

import math
from dataclasses import dataclass, fields

import numpy as np
import pyarrow as pa

from oasis_spark.boosts.stats.curve import EdgeRows
from oasis_spark.boosts.stats.delivery import expected_terms, share_before_logged
from oasis_spark.boosts.stats.members import FeedbackModel, PairFeedback, ProducerSums, count_children, tilt_terms
from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.cells import arm_of
from oasis_spark.readout.member_tasks import column_array, numbered_columns
from oasis_spark.runtime.batches import columns, combined, distinct, matrix, with_columns
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, Tally, shard_of
from oasis_spark.runtime.shards.tallies import Sample


@dataclass(frozen=True)
class FeedbackDay:
    """All that a task needs to know of the design and the feedback through one day, or in one week."""

    slices: range  # the time slices that it includes
    weights: list[float]  # of the runs so far
    jittered: bool
    sums: ProducerSums
    model: FeedbackModel

    @property
    def runs(self) -> int:
        return len(self.weights)


def scan(rows: pa.Table) -> Contents:
    added = {"run": rows["run"].cast(pa.int16()), TO: shard_of(rows["pair"].to_numpy())}
    return {"edges": with_columns(rows, consumer_arm=arm_of(rows["consumer_cell"].to_numpy()), **added)}


def arrange(shard: Shard) -> Contents:
    """Put the edges in the order of the runs.

    Each gets the `number` of its pair, and the number of its `producer` among `producers`.
    """
    if "edges" not in shard:
        return {}
    edges = shard["edges"].take(np.argsort(shard["edges"]["run"].to_numpy(), kind="stable"))
    (number, first), (producer, one) = distinct(edges["pair"]), distinct(edges["key"])
    is_first = np.zeros(len(edges), bool)
    is_first[first] = True
    producers = edges.select(["key"]).take(one)
    return {
        "edges": with_columns(edges.drop_columns("key"), number=number, producer=producer, is_first=is_first),
        "producers": with_columns(producers, **{TO: shard_of(producers["key"].to_numpy())}),
    }


def _first_runs(edges: pa.Table, runs: int) -> pa.Table:
    return edges.slice(0, np.searchsorted(edges["run"].to_numpy(), runs))


def describe(shard: Shard, weights: list[float], pilot: bool, has_feedback: bool) -> Contents:
    """Send the producers' shards the sums behind their tilts, and what their feedback is to be compared with."""
    if "edges" not in shard:
        return {}
    edges, producers = shard["edges"], shard["producers"]
    first = _first_runs(edges, 1)
    producer, consumer_degree = columns(first, "producer", "consumer_degree")
    sums = {"first_edges": sums_by(producer, None, len(producers))}
    if not pilot:
        tilts = tilt_terms(matrix(first, "p"), consumer_degree)
        sums |= {f"tilts_{k}": sums_by(producer, tilt, len(producers)) for k, tilt in enumerate(tilts)}
    if not has_feedback:
        return {"described": with_columns(producers, **sums)}

    names = ["run", "pair", "number", "producer", "consumer_cell", "strength", "served", "p_0"]
    compared = edges.select(names).filter(edges["is_compared"])
    run, pair, number, producer, cell, strength, served, control = columns(compared, *names)
    for name, term in expected_terms(cell, np.array(weights)[run] * strength, served, control).items():
        sums[name] = sums_by(producer, term, len(producers))
    place, one = distinct(pa.array(number))
    logged = {
        "pair": pair[one],
        "consumer_cell": combined("max", place, cell.astype(float), len(one)).astype(np.int8),
        "new_share": share_before_logged(place, run, np.array(weights), len(one)).astype(np.float32),
    }
    for byte in range(math.ceil(len(weights) / 8)):
        bits = np.where(run // 8 == byte, 1 << (run % 8), 0)
        logged[f"runs_{byte}"] = sums_by(place, bits, len(one)).astype(np.uint8)
    return {
        "described": with_columns(producers, **sums),
        "logged": pa.table(logged | {TO: producers[TO].take(producer[one])}),
    }


def is_in_run(logged: pa.Table, row: Ints, run: Ints) -> Flags:
    """Say whether each run has the pair in that row of `logged`, whose columns runs_k hold a bit for each."""
    packed = np.array(columns(logged, *numbered_columns(logged, "runs")))
    return (packed[run // 8, row] >> (run % 8)) & 1 == 1


def count_by_run(shard: Shard, runs: int) -> Tally:
    return {"rows": np.bincount(shard["edges"]["run"].to_numpy(), minlength=runs)} if "edges" in shard else {}


def is_sampled(pair: Ints, arm: Ints, rates: list[float]) -> Flags:
    """Mark the pairs that are sampled for an arm's feedback curve.

    The top 53 bits of the pair's hash decide. Outside the arms no pair is sampled.
    """
    return (pair.view(np.uint64) >> np.uint64(11)) / 2.0**53 < np.where(arm >= 0, np.take(rates, arm, mode="clip"), 0.0)


def curve_sample(shard: Shard, runs: int, rates: list[float]) -> Tally:
    if "edges" not in shard:
        return {}
    edges = _first_runs(shard["edges"], runs).drop_columns(["number", "producer", "direction", "consumer_cell"])
    pair, arm = columns(edges, "pair", "producer_arm")
    return {"edges": Sample(edges.filter(is_sampled(pair, arm, rates)))}


def _run_sums(edges: pa.Table, run: int, sums: ProducerSums, producers: int) -> dict[str, Floats]:
    """Sum the estimators' terms over each producer's edges in one run."""
    own = _first_runs(edges, run + 1).slice(len(_first_runs(edges, run)))
    producer, arm, direction = columns(own, "producer", "producer_arm", "direction")
    return sums.over_edges(as_edges(own), producer, arm, direction, producers)


def _pair_sums(edges: pa.Table, producers: int, point: FeedbackDay, has_feedback: bool) -> dict[str, Floats]:
    """Sum over each producer's pairs, however many runs have each.

    Without feedback, a pair is taken to give what the design expects.
    """
    edges = _first_runs(edges, point.runs)
    pairs = edges.select(["producer", "producer_arm", "consumer_arm"]).filter(edges["is_first"])
    producer, producer_arm, consumer_arm = columns(pairs, *pairs.column_names)
    same_arm = producer_arm == consumer_arm
    sums = count_children(producer, same_arm, producers)
    if not has_feedback:
        run, number, served, strength = columns(edges, "run", "number", "served", "strength")
        expected = sums_by(number, served * strength * np.array(point.weights)[run], len(pairs))
        sums |= point.sums.over_feedback(PairFeedback(expected, same_arm), producer, producers)
    return sums


def sum_edges(shard: Shard, points: list[FeedbackDay], has_feedback: bool) -> Contents:
    """Return this shard's part of the producers' sums, for each day that is read out.

    A run's sums are worked out once for all the days that share their curves, and each day weighs them in its own way.
    Where `dose` works from observed feedback, the edges only describe a producer as it was before the experiment, and
    so only the first run counts.
    """
    if "edges" not in shard:
        return {}
    edges, producers = shard["edges"], shard["producers"]
    weights = [[1.0] if point.model.observed else point.weights for point in points]
    sums = [_pair_sums(edges, len(producers), point, has_feedback) for point in points]
    for run in range(max(map(len, weights))):
        by_curves: dict[int, dict[str, Floats]] = {}
        for point, own, total in zip(points, weights, sums, strict=True):
            if run < len(own) and own[run]:
                if (curves := id(point.model.curves)) not in by_curves:
                    by_curves[curves] = _run_sums(edges, run, point.sums, len(producers))
                total |= {name: total.get(name, 0.0) + own[run] * each for name, each in by_curves[curves].items()}
    return {f"edge sums {k}": with_columns(producers, **total) for k, total in enumerate(sums)}


def as_edges(rows: pa.Table) -> EdgeRows:
    return EdgeRows(matrix(rows, "p"), *(column_array(rows, field.name) for field in fields(EdgeRows)[1:]))
