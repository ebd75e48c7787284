"""Whether the ranker served the boosts, as far as the feedback can tell.

Of what a measured producer got from consumers who have the control's ranker, a share came from the pool. The design
expects φ₁ if its boosts are served, and φ₀ if they are not. By least squares over producers, with HC3 errors:

    share = a + b·φ₀ + slope·(φ₁ − φ₀) + error

The slope is 0 if the boosts are ignored, and 1 if feedback follows them in proportion.
"""

import numpy as np

from oasis_spark.common.records import Record
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks.base import Finding, Subject
from oasis_spark.stats.exposure.delivery import PoolShares

_LEAST_PRODUCERS = 30
_SERVED_SLOPE = 0.4  # the least to expect of a ranker that serves the boosts
_NEW_PAIRS = 0.75  # of that, for new pairs, whose φ₁ comes from the raw factor and so is too high
_NO_SLOPE = 0.1  # what the model's own faults can give, however many producers there are


WARNINGS = declare(
    Code(
        "boosts_not_served",
        Action.WITHHOLD,
        meaning="The feedback shows no sign of the boosts, though there is enough of it.",
        cure="Check that the ranker loads the current run, spells ids as the design does, and multiplies scores"
        " before it sorts. Check too that the feedback is from the experiment's days.",
        page="serving.md#checking-the-ranker",
    ),
)


class BoostResponse(Record):
    producers: int
    slope: float
    std_error: float

    @property
    def shows_boosts(self) -> bool:
        return self.slope > max(2 * self.std_error, _NO_SLOPE)

    def shows_no_boosts(self, expected: float) -> bool:
        """There is no sign of a slope, and one of the expected size is ruled out."""
        no_sign = self.slope < max(2 * self.std_error, _NO_SLOPE * expected)
        return no_sign and self.slope + 3 * self.std_error < _SERVED_SLOPE * expected


class Serving(Record):
    """Each is None where too few producers had both a boost and feedback."""

    known_pairs: BoostResponse | None
    new_pairs: BoostResponse | None


def boost_response(shares: PoolShares) -> BoostResponse | None:
    push = shares.if_served - shares.if_ignored
    if np.sum(np.abs(push) > 1e-6) < _LEAST_PRODUCERS:
        return None
    x = np.column_stack([np.ones(len(push)), shares.if_ignored, push])
    solver = np.linalg.pinv(x, rcond=1e-9)
    coefficients, leverage = solver @ shares.observed, np.einsum("nc,cn->n", x, solver)
    residuals = (shares.observed - x @ coefficients) / np.maximum(1 - leverage, 1e-6)
    error = float(np.linalg.norm(solver[-1] * residuals))
    return BoostResponse(producers=len(push), slope=float(coefficients[-1]), std_error=error)


def check_serving(on_known: PoolShares, on_new: PoolShares | None, recurring: float) -> tuple[Serving, list[Notice]]:
    """`recurring` is the share of the known pairs' feedback that came while a run that had them was in force."""
    found = Serving(known_pairs=boost_response(on_known), new_pairs=boost_response(on_new) if on_new else None)
    checks = {"boosts/": (found.known_pairs, recurring), "producer_boosts/": (found.new_pairs, _NEW_PAIRS)}
    ignored = [table for table, (fit, expected) in checks.items() if fit and fit.shows_no_boosts(expected)]
    if not ignored:
        return found, []
    message = (
        f"The feedback shows no sign of the factors in {' or '.join(ignored)}, though there is enough of it to show"
        " them."
    )
    return found, [warn("boosts_not_served", message)]


def check(subject: Subject) -> Finding:
    delivery = subject.delivery
    if delivery is None:
        return Finding([], {"serving": None})
    # Over several runs, a pair's feedback includes the days on which it was new and had no boost of its own.
    recurring = (1 - delivery.new_share) / (1 - delivery.unknown_share) if delivery.unknown_share < 1 else 1.0
    serving, warnings = check_serving(delivery.on_known, delivery.on_new, recurring)
    return Finding(warnings, {"serving": serving})
