"""The plan that a verdict follows, and how it shares out the error rate. Deciding and planning both read it.

With α = 1 − confidence, each of K planned looks and A treatment arms gets the share α / (K·A), split between the two
sides of an interval. At a look, a test has that share divided by:

    a goal improves    the number of goals
    a margin is met    1, since a launch needs every margin to be met
    there is harm      the number of goals and `lower_is_better` metrics, and 1 more if this metric is neither

A false launch then has a chance of at most α / 2. That is Bonferroni's inequality, which assumes nothing of how one
look's data relate to the next one's. The usual sequential boundaries assume that each look adds new members, whereas
here the same members' outcomes accumulate. Margins take no share of another metric's test of harm, so that adding one
cannot hide it.

With no planned looks, any day may decide. Day d of the experiment then gets the share c / (c + d − 1) − c / (c + d) of
α, with c = 14. Those shares add up to 1 over all days, and half is spent in the first two weeks. A readout whose day is
unknown gets 1 / 365, which allows for a year of daily ones.
"""

import datetime as dt
from dataclasses import dataclass, field

_HALF_SPENT = 14  # days
_UNDATED_READOUTS = 365


@dataclass(frozen=True)
class Rules:
    """The settings under [decision], with the metrics named as the readout names them."""

    goals: list[str]
    margins: dict[str, float]
    lower_is_better: list[str]
    looks: list[dt.date]  # in order
    confidence: float
    ignored: list[str] = field(default_factory=list)

    @property
    def named(self) -> list[str]:
        return list(dict.fromkeys([*self.goals, *self.margins, *self.lower_is_better]))

    def sign(self, metric: str) -> int:
        """1 if higher is better, and otherwise -1."""
        return -1 if metric in self.lower_is_better else 1

    def latest_look(self, day: dt.date | None) -> dt.date | None:
        return max((look for look in self.looks if day and look <= day), default=None)

    def _share_of_one_look(self, day: int | None) -> float:
        if self.looks:
            return 1 / len(self.looks)
        if day is None:
            return 1 / _UNDATED_READOUTS
        return _HALF_SPENT / (_HALF_SPENT + day - 1) - _HALF_SPENT / (_HALF_SPENT + day)

    def error_rate(self, treatments: int, day: int | None = None) -> float:
        """Return one arm's share at a look. With no planned looks, that depends on the day, where the first is 1."""
        return (1 - self.confidence) / treatments * self._share_of_one_look(day)

    def rate_between_looks(self, treatments: int, first_day: dt.date) -> float:
        """Return one arm's share for a test of harm, which all the days of the plan share evenly."""
        return (1 - self.confidence) / treatments / ((self.looks[-1] - first_day).days + 1)

    def tests_of_harm(self, metric: str) -> int:
        return len({*self.goals, *self.lower_is_better, metric})
