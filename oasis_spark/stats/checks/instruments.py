"""Whether the instruments of `dose` are strong enough, and the response curves that they gave."""

import numpy as np

from oasis_spark.common.arrays import Floats
from oasis_spark.common.records import Record
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks.base import Finding, Subject
from oasis_spark.stats.effects.readout import Readout
from oasis_spark.stats.estimators.base import Fallback
from oasis_spark.stats.estimators.dose.doses import Doses
from oasis_spark.stats.estimators.dose.estimator import Dose, DoseFit, dose_columns
from oasis_spark.stats.estimators.dose.logged_columns import LoggedPositions
from oasis_spark.stats.estimators.dose.observed_columns import ObservedColumns
from oasis_spark.stats.exposure.basis import feedback_basis, moderated
from oasis_spark.stats.specification import Specification
from oasis_spark.stats.sums.encoder import Encoder
from oasis_spark.stats.sums.members import PRODUCER_SIDE, Members
from oasis_spark.stats.variance.jackknife import jackknife_errors

# On observed feedback, where the first stage must predict counts and so has a lower F:
LOW_F = 1.5
_CLEAR_Z = 3.0
_CURVE_QUANTILES = np.linspace(0.02, 0.98, 25)
_MEDIAN = len(_CURVE_QUANTILES) // 2


WARNINGS = declare(
    Code(
        "weak_instruments",
        Action.WAIT,
        meaning="The experiment changed producers' exposure too little to learn what exposure does. The correction"
        " then overstates that, or could not be made at all.",
        cure="Use larger measured and shadow groups, a larger `compensation.jitter`, or `compensation.new_edges"
        " = true`.",
        of_producers=True,
    ),
)


class Instruments(Record):
    """One arm's two-stage fit."""

    first_stage_f: float | None
    curves: dict[str, list[float]]  # each plain metric's fitted response at `doses`, less that at the median dose
    # Absent where no curve was fitted:
    doses: list[float] = []  # noqa: RUF012
    curve_errors: dict[str, list[float]] = {}  # the standard error of each point of `curves`  # noqa: RUF012


def dose_fits(readout: Readout) -> dict[tuple[int, ...], DoseFit]:
    fits = {sides: by_name.get(Dose.name) for sides, by_name in readout.fits.items()}
    return {sides: fit for sides, fit in fits.items() if isinstance(fit, DoseFit)}


def _weak_where_it_matters(readout: Readout) -> list[float]:
    """The first-stage Fs under LOW_F, of fits on observed feedback that a launch would clearly change."""
    fits = [fit for fit in dose_fits(readout).values() if fit.observed and fit.observed.feedback_z > _CLEAR_Z]
    return [f for fit in fits if (f := fit.by_arm[0].first_stage_f) is not None and f < LOW_F]


def is_weak(readout: Readout) -> bool:
    """Whether `dose` fell back, or leans toward a plain regression where that matters."""
    fell_back = any(isinstance(fit.means, Fallback) for fit in dose_fits(readout).values())
    return fell_back or bool(_weak_where_it_matters(readout))


def _curve_terms(encoder: Encoder, sample: Members, arm: int) -> tuple[Floats, Floats] | None:
    """The doses to draw an arm's curve at, and its terms there, for a producer whose moderators are average.

    On observed feedback all arms share one curve. It is drawn against the first kind, with the others in proportion.
    """
    columns = dose_columns(encoder)
    if isinstance(columns, ObservedColumns):
        totals = [kind.total[sample.side == PRODUCER_SIDE] for kind in sample.received]
        if not len(totals[0]):
            return None
        doses = np.quantile(totals[0], _CURVE_QUANTILES, method="nearest")
        average, terms = np.zeros((len(doses), columns.moderation.width)), []
        for total, reader in zip(totals, columns.readers, strict=True):
            terms.append(moderated(feedback_basis(doses * total.sum() / (totals[0].sum() or 1), reader.scale), average))
        return doses, np.hstack(terms)
    usual = Doses.of(sample).usual[sample.measured_producers(arm)]
    if not len(usual):
        return None
    doses = np.quantile(usual, _CURVE_QUANTILES)
    average = np.zeros((len(doses), len(LoggedPositions.of(encoder.positions).moderated_miss)))
    return doses, moderated(columns.bases[arm](doses), average)


def check_instruments(
    readout: Readout, encoder: Encoder, sample: Members, spec: Specification
) -> tuple[dict[str, Instruments], list[Notice]]:
    found: dict[str, Instruments] = {}
    notices = []
    for sides, fit in dose_fits(readout).items():
        if isinstance(fit.means, Fallback):
            message = (
                f"The correction for exposure could not be learnt, because {fit.means.reason}. The estimator"
                f" {fit.means.estimator} takes its place, and can be badly biased where some producers are far larger"
                " than others."
            )
            notices.append(warn("weak_instruments", message))
        if PRODUCER_SIDE not in sides:
            continue
        metrics = [metric for metric in spec.metrics if spec.is_plain(metric) and spec.sides_of(metric) == sides]
        for arm, stages in enumerate(fit.by_arm):
            entry = found.setdefault(spec.arms[arm], Instruments(first_stage_f=stages.first_stage_f, curves={}))
            drawn = _curve_terms(encoder, sample, arm)
            if isinstance(fit.means, Fallback) or stages.first_stage_f is None or drawn is None:
                continue
            doses, terms = drawn
            curve = (terms - terms[_MEDIAN]) @ stages.coefficients * encoder.values.spread
            responses, errors = curve[0], jackknife_errors(curve).standard_error()
            found[spec.arms[arm]] = Instruments(
                first_stage_f=entry.first_stage_f,
                curves=entry.curves | {metric.name: responses[:, metric.column].tolist() for metric in metrics},
                doses=doses.tolist(),
                curve_errors=entry.curve_errors
                | {metric.name: errors[:, metric.column].tolist() for metric in metrics},
            )
    if low := _weak_where_it_matters(readout):
        message = (
            f"The boosts barely changed producers' feedback: their signal strength (the first-stage F) is"
            f" {min(low):.1f}, and should be {LOW_F:g} or more. So the correction may overstate what feedback does."
        )
        notices.append(warn("weak_instruments", message))
    return found, list(dict.fromkeys(notices))


def check(subject: Subject) -> Finding:
    instruments, warnings = check_instruments(subject.readout, subject.encoder, subject.sample, subject.spec)
    return Finding(warnings, {"instruments": instruments})
