"""What an executor runs for one partition of the problem. Only arrays cross in and out."""

import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from oasis_spark.arrays import Floats, Ints
from oasis_spark.solver.loop import Outcome, Plan, advance, make_step, solve_whole
from oasis_spark.solver.problem import Part

Piece = tuple[int, Ints, Floats]  # a partition's number, positions in one slice of the producers, and values


@dataclass(frozen=True)
class State:
    number: int
    part: Part
    x: Floats
    previous: Floats
    vector: Floats  # over the part's producers: at first its share of their gaps, then A(x − base)
    max_gain: float = 0.0


def pack(
    batches: Iterable[pa.RecordBatch], offsets: Ints, bounds: tuple[float, float, float, float]
) -> Iterator[pa.RecordBatch]:
    """Rows of variables, sorted by partition and consumer, to one row for each partition. Ids travel apart."""
    rows = list(batches)
    if not rows:
        return
    table = pa.Table.from_batches(rows)
    numbers, starts, sizes = np.unique(table["partition"].to_numpy(), return_index=True, return_counts=True)
    for number, start, size in zip(numbers, starts, sizes, strict=True):
        mine = table.slice(start, size)
        column = {
            name: mine[name].to_numpy() for name in ("slice", "position", "strength", "base", "others", "mass", "gap")
        }
        consumer = mine["consumer"].combine_chunks().dictionary_encode().indices.to_numpy()
        producer = offsets[column["slice"]] + column["position"]
        part = Part.pack(
            consumer, producer, column["strength"], column["base"], column["others"], column["mass"], bounds
        )
        gap = np.empty(len(part.producers))
        gap[part.producer] = column["gap"]
        state = State(int(number), part, part.base, part.base, gap * part.share)
        ids = mine.select(["producer", "consumer"]).take(np.arange(size))
        yield pa.record_batch(
            [pa.array([number], pa.int32()), [pickle.dumps(state)], [pickle.dumps(ids)]], ["partition", "state", "ids"]
        )


def unpack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for ids, x in zip(batch["ids"], batch["x"], strict=True):
            yield from pickle.loads(ids.as_py()).append_column("x", [np.frombuffer(x.as_py())]).to_batches(100_000)


def solve_alone(states: Iterable[State], fixed: float, plan: Plan) -> Iterator[tuple[bytes, Outcome]]:
    for state in states:
        x, outcome = solve_whole(state.part, state.vector, fixed, plan)
        yield x.tobytes(), outcome


def step(states: Iterable[State], residual: Floats, momentum: float, plan: Plan) -> Iterator[State]:
    for state in states:
        part = state.part
        x, change, max_gain = advance(
            part, make_step(part, plan), state.x, state.previous, residual[part.producers], momentum
        )
        yield replace(state, x=x, previous=state.x, vector=change, max_gain=max_gain)


def scatter(states: Iterable[State], cuts: Ints) -> Iterator[tuple[int, Piece]]:
    """Cut each vector into slices of the producers. The max_gain rides along as one more entry after the last."""
    for state in states:
        index, values = np.r_[state.part.producers, cuts[-1] - 1], np.r_[state.vector, state.max_gain]
        ends = np.searchsorted(index, cuts)
        for k in np.flatnonzero(np.diff(ends)):
            span = slice(ends[k], ends[k + 1])
            yield int(k), (state.number, (index[span] - cuts[k]).astype(np.int32), values[span])


def gather(pieces: Iterable[tuple[int, Piece]], cuts: Ints) -> Iterator[tuple[int, Floats]]:
    """Add up each slice in the order of the partitions, whatever order they arrived in."""
    totals: dict[int, Floats] = {}
    for k, (_, positions, values) in sorted(pieces, key=lambda piece: piece[1][0]):
        if k not in totals:
            totals[k] = np.zeros(cuts[k + 1] - cuts[k])
        totals[k][positions] += values
    yield from totals.items()
