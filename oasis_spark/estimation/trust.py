"""Whether a readout has any estimator that can be trusted. If not, it headlines no lift."""

from oasis_spark.errors import Notice
from oasis_spark.estimation.diagnostics import NewFeedback
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.inference.diagnostics.dose import is_unidentified
from oasis_spark.inference.estimators.dose import Dose
from oasis_spark.inference.readout import Readout
from oasis_spark.limits import MANY_NEW_EDGES


def reasons_for_distrust(
    experiment: Experiment, readout: Readout, new: NewFeedback | None, warnings: list[Notice]
) -> list[str]:
    """Each is a clause. `new` is None without a table of feedback."""
    codes, reasons = {warning.code for warning in warnings}, []
    # A table of groups need not follow the shares in the settings.
    if "sample_ratio_mismatch" in codes and not experiment.first.assignment.table:
        reasons.append("the groups' sizes do not fit their shares")
    if "imbalance" in codes:
        reasons.append("the groups differed before the experiment")

    if new is None:
        if experiment.pilot:
            reasons.append("pilot scores need a table of feedback, and there is none")
        elif expected_new_share(experiment) > MANY_NEW_EDGES:
            reasons.append("much exposure falls on new edges, and there is no table of feedback to show it")
    elif not new.observed:
        if "boosts_not_served" in codes:
            reasons.append("the boosts were not served, and every correction assumes that they were")
    elif not any(row.method == Dose.name for row in readout.effects):
        if experiment.pilot or new.share > MANY_NEW_EDGES:
            reasons.append("only dose allows for new edges and pilot scores, and it could not be fitted")
    elif is_unidentified(readout):
        reasons.append(
            "a launch would change producers' feedback, and too little was randomised to learn what that does"
        )
    return reasons


def expected_new_share(experiment: Experiment) -> float:
    """What the runs' own logs showed, weighted by the days of the runs that could tell."""
    known = [
        (period.manifest.new_edges.share, period.days) for period in experiment.periods if period.manifest.new_edges
    ]
    return sum(share * days for share, days in known) / sum(days for _, days in known) if known else 0.0
