"""Ids and their hashes, for tasks. The same are written as Spark columns in `columns`."""

from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from oasis_spark.common.arrays import Floats, Ints

Ids: TypeAlias = pa.Array | pa.ChunkedArray

TEXT = pa.large_string()
_SEED = 42


def member_text(ids: Ids, side: str, bipartite: bool) -> Ids:
    text = ids.cast(TEXT)
    if not bipartite:
        return text
    return pc.binary_join_element_wise(pa.scalar(side[0], TEXT), text, pa.scalar(":", TEXT))


def _as_bytes(ids: Ids) -> list[bytes]:
    return ids.cast(TEXT).cast(pa.large_binary()).to_pylist()


def jitter_draws(experiment: str, members: Ids) -> Floats:
    prefix = f"jitter:{experiment}:".encode()
    hashes = np.array([xxhash.xxh64_intdigest(prefix + member, _SEED) for member in _as_bytes(members)], np.uint64)
    return 2 * ((hashes >> np.uint64(11)) / 2**53) - 1


def block_keys(consumers: Ids) -> Ints:
    """Hash each id as text, so that the solver's blocks are random samples, and 7 and "7" fall in the same one."""
    hashes = [xxhash.xxh64_intdigest(b"block", xxhash.xxh64_intdigest(text, _SEED)) for text in _as_bytes(consumers)]
    return np.array(hashes, np.uint64).view(np.int64)
