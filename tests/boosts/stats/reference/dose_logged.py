"""`dose` as docs/method.md writes it, member by member in pandas, SciPy and NumPy. It shares no product code."""

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from tests.support import spark_hash

ENDS = ("producer", "consumer")


def proportional(edges, p):
    return edges.strength * p


def member_doses(members, runs, arms, curve=proportional):
    """The first run's members in arms, with their four doses. `runs` pairs each run's `edges/` with its days."""
    members = members.set_index("member")
    bipartite = members.index.str.match("[pc]:").all()
    shares = members.arm.fillna(arms[0]).value_counts(normalize=True)
    total = 0
    for edges, days in runs:
        producer, consumer = (side[0] + ":" + edges[side] if bipartite else edges[side] for side in ENDS)
        under = {arm: curve(edges, edges[f"p_{arm}"]) for arm in arms}
        target = sum(under[arm] * (producer.map(members.arm) == arm) for arm in arms)
        # A consumer who joined after the first run is in no table of `members`, but the edge has its cell.
        consumer_arm = (edges.consumer_cell // 2).clip(lower=0).map(dict(enumerate(arms)))
        usual = sum(under[arm] * shares[arm] for arm in arms)
        if "cluster" in members:
            usual = usual.mask(producer.map(members.cluster) == consumer.map(members.cluster), target)
        doses = {
            "served": curve(edges, edges.p),
            "target": target,
            "unsteered": sum(under[arm] * (consumer_arm == arm) for arm in arms),
            "usual": usual,
        }
        by_member = pd.DataFrame(doses).groupby(producer).sum().reindex(members.index, fill_value=0)
        total += by_member * days / sum(days for _, days in runs)
    first = runs[0][0]
    floor, producer = 0.01 / first.consumer_degree, "p:" + first.producer if bipartite else first.producer
    tilts = {f"tilt_{arm}": np.log((first[f"p_{arm}"] + floor) / (first[f"p_{arms[0]}"] + floor)) for arm in arms[1:]}
    return members.join(total).join(pd.DataFrame(tilts).groupby(producer).mean()).dropna(subset="arm")


class Basis:
    """Quadratic B-splines in log(1 + dose / unit), straight beyond the outer knots, less the first."""

    def __init__(self, usual):
        self.unit = usual[usual > 0].median() / 4
        self.low, middle, self.high = np.quantile(self.log(usual[usual > 0]), [0.005, 0.5, 0.995])
        self.splines = BSpline([self.low] * 3 + [middle] + [self.high] * 3, np.eye(4)[:, 1:], 2)

    def log(self, dose):
        return np.log1p(dose.to_numpy() / self.unit)

    def __call__(self, dose):
        inside = self.log(dose).clip(self.low, self.high)
        return self.splines(inside) + self.splines(inside, 1) * (self.log(dose) - inside)[:, None]

    def slope(self, dose):
        return self.splines(self.log(dose).clip(self.low, self.high), 1) / (self.unit + dose.to_numpy())[:, None]


def least_squares(x, y):
    return np.linalg.lstsq(x, y, rcond=None)[0]


def standardised(column, capped=0.005):
    """A moderator: capped, with a mean of 0 and a variance of 1, and 0 where it has no value."""
    if column.isna().all():
        return column.fillna(0.0)
    low, high = np.quantile(column.dropna(), [capped, 1 - capped], method="nearest")
    column = column.clip(low, high) if low < high else column
    centred = (column - column.mean()).fillna(0.0)
    return centred / (centred.std(ddof=0) or 1)


def effective_f(x, controls, instruments, bucket):
    """A bucket's score is what the instruments' moments lack without it, at the whole sample's first stage."""

    def left(columns, kept):
        return columns[kept] - controls[kept] @ least_squares(controls[kept], columns[kept])

    w = left(instruments, bucket >= 0)
    pi = least_squares(w, x)
    residual = x - instruments @ pi
    scores = np.array([instruments[bucket != b].T @ left(residual, bucket != b) for b in np.unique(bucket)])
    return np.sum((w @ pi) ** 2) / np.trace(np.linalg.solve(w.T @ w, scores.T @ scores))


def two_stages(arm, y, controls, g, kept):
    """The responses moved to their targets, the coefficients, and the first stage's F.

    `g` has the size and the tilt. Only the members who are `kept` are fitted.
    """
    basis, role = Basis(arm.usual), (arm.group == "measured").to_numpy()[:, None] - 0.5

    def moderated(change):
        return g * change[:, None]

    gap = moderated(basis.log(arm.target) - basis.log(arm.usual))
    controls, luck = np.c_[controls, basis(arm.usual), basis(arm.target), gap], (arm.unsteered - arm.usual).to_numpy()
    shock = basis.slope(arm.usual) * luck[:, None]
    main = np.c_[role, role * basis(arm.usual), role * basis(arm.target), shock, role * shock]
    exogenous = np.c_[controls, main, moderated(luck / (basis.unit + arm.usual.to_numpy())), role * gap]
    miss = np.c_[basis(arm.served) - basis(arm.target), moderated(basis.log(arm.served) - basis.log(arm.target))]

    z, c = exogenous[kept], controls[kept]
    fitted = z @ least_squares(z, miss[kept]) - c @ least_squares(c, miss[kept])
    coefficients = np.linalg.solve(fitted.T @ fitted + np.diag([0, 0, 0, 5.15, 0.15]), fitted.T @ y[kept])

    def first_stage_f():
        bucket = spark_hash(arm.get("cluster", arm.index), "bucket 0", 512)
        return effective_f(basis.log(arm.served), controls, main, bucket)

    return y - miss @ coefficients, coefficients, first_stage_f


def fit_arms(members, y, covariates, kept):
    """For each arm, its mean, its coefficients and a function that gives its first-stage F."""
    logs = np.log1p(members.filter(regex="_degree$|^total_").astype(float))
    tilts = members.filter(regex="^tilt_").apply(standardised)
    own = [tilts.get(f"tilt_{name}", tilts.mean(axis=1)).where(members.arm == name, 0) for name in set(members.arm)]
    g = pd.DataFrame({"size": standardised(logs.producer_degree, 0), "tilt": sum(own)})
    features = pd.concat([members[list(covariates)], logs, (logs**2).add_suffix("^2"), g.tilt], axis=1)
    features = features.loc[:, features.std() > 0]
    features = (features - features[kept].mean()).assign(constant=1.0)
    means, coefficients, first_stage_f = {}, {}, {}
    for name, arm in members.groupby("arm"):
        x, moved, mine = features.loc[arm.index].to_numpy(), y[arm.index].to_numpy(), kept[arm.index].to_numpy()
        if arm.usual.any():
            moved, coefficients[name], first_stage_f[name] = two_stages(
                arm, moved, x, g.loc[arm.index].to_numpy(), mine
            )
        unexplained = moved - x[:, :-1] @ least_squares(x[mine], moved[mine])[:-1]
        means[name] = unexplained[(arm.group == "measured") & mine].mean()
    return pd.Series(means), coefficients, first_stage_f


def dose_means(members, y, covariates=()):
    """Each arm's mean, and a function that gives its first-stage F, on one side of the graph.

    `members` is from `member_doses`.
    """
    means, _, first_stage_f = fit_arms(members, y, covariates, pd.Series(True, members.index))
    return means, first_stage_f


def effects_without_each_bucket(members, y, covariates):
    """For two arms."""
    fits = [fit_arms(members, y, covariates, members.bucket != bucket) for bucket in np.unique(members.bucket)]
    return np.array([means.iloc[1] - means.iloc[0] for means, _, _ in fits])


def variance_from_the_curve(members, y, covariates, directions):
    """The estimator is run on how far each response would move, for each arm and direction of the curve's error."""
    everyone, variance = pd.Series(True, members.index), 0.0
    _, coefficients, _ = fit_arms(members, y, covariates, everyone)
    for name, arm in members.groupby("arm"):
        basis = Basis(arm.usual)
        at_served, at_target = (
            basis.slope(arm[dose]) @ coefficients[name][:3] * arm[f"{dose}_sensitivity"]
            for dose in ("served", "target")
        )
        for direction in range(directions):
            moves = directions * (at_served - at_target) * (arm.direction == direction)
            variance += (
                fit_arms(members, moves.reindex(members.index, fill_value=0), covariates, everyone)[0][name] ** 2
            )
    return variance
