"""How an estimator did over the repeats of a study."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Performance:
    """A row of `summary.csv`."""

    setting: str
    estimator: str
    true_control_mean: float
    true_effect: float
    bias: float
    rmse: float
    coverage: float
    repeats: int
    std_error: float  # the mean of those reported
    rejection_rate: float
    detectable_effect: float  # the smallest that is found 80% of the time
    fallback_rate: float
    disturbance: float
    error_p05: float
    error_p25: float
    error_p50: float
    error_p75: float
    error_p95: float
    planned_disturbance: (
        float  # as the design reckons it. In a sorted feed, `disturbance` is what the boosts really moved
    )
