"""The variables of some compensating consumers, packed into arrays."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from oasis_spark.common.arrays import Floats, Ints


@dataclass(frozen=True)
class Part:
    """One partition of the problem. A variable is an edge from a measured producer to a compensating consumer.

    In the six-member example, consumer 3 has the measured parents 1 and 6, and parent 2 holds the other 0.5:

        starts     [0, 2]        consumer 3 owns variables 0 and 1
        producer   [0, 1]        positions in `producers`, which holds their indices in the whole problem
        base       [0.2, 0.3]
        low, high  [0], [0.9]    their sum must leave parent 2 between 0.2 and 5 times its 0.5
    """

    starts: Ints
    producer: Ints
    strength: Floats
    base: Floats
    low: Floats
    high: Floats
    producers: Ints
    mass: Floats  # m_i: each producer's Σ α·p_base over its variables in all partitions
    r_min: float
    r_max: float

    @classmethod
    def pack(
        cls,
        consumer: Ints,
        producer: Ints,
        strength: Floats,
        base: Floats,
        others: Floats,
        mass: Floats,
        bounds: tuple[float, float, float, float],
    ) -> Self:
        """Pack variables that are sorted by consumer. Every array has one entry for each variable.

        `others` is the base probability of the consumer's unmeasured parents, and `bounds` is
        (r_min, r_max, s_min, s_max).
        """
        r_min, r_max, s_min, s_max = bounds
        first = np.flatnonzero(np.r_[True, consumer[1:] != consumer[:-1]])
        total = np.add.reduceat(base, first)
        producers, example, local = np.unique(producer, return_index=True, return_inverse=True)
        return cls(
            starts=np.r_[first, len(base)],
            producer=local.astype(np.int32),
            strength=np.array(strength, dtype=float),
            base=np.array(base, dtype=float),
            low=np.maximum(total - others[first] * (s_max - 1), 0.0),
            high=total + others[first] * (1 - s_min),
            producers=producers,
            mass=mass[example],
            r_min=float(r_min),
            r_max=float(r_max),
        )

    def exposure(self, x: Floats) -> Floats:
        """Return Σ α·x for each of this part's producers."""
        return np.bincount(self.producer, self.strength * x, len(self.producers)).astype(float, copy=False)

    @property
    def share(self) -> Floats:
        """Return w_ik, the fraction of each producer's mass, and so of its residual, that falls to this part."""
        return self.exposure(self.base) / self.mass
