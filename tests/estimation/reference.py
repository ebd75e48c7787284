"""`dose` as docs/method.md writes it, member by member in pandas, SciPy and linearmodels. It shares no product code."""

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS
from scipy.interpolate import BSpline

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
    return members.join(total).dropna(subset="arm")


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


def two_stages(arm, y, controls):
    """The responses moved to their targets, and the first stage's F."""
    basis, role = Basis(arm.usual), (arm.group == "measured").to_numpy()[:, None] - 0.5
    controls = np.c_[controls, basis(arm.usual), basis(arm.target)]
    shock = basis.slope(arm.usual) * (arm.unsteered - arm.usual).to_numpy()[:, None]
    instruments = np.c_[role, role * basis(arm.usual), role * basis(arm.target), shock, role * shock]
    coefficients = IV2SLS(y, controls, basis(arm.served), instruments).fit().params.to_numpy()[-3:]

    served, both = basis.log(arm.served), np.c_[controls, instruments]
    without, with_them = (np.sum((served - x @ least_squares(x, served)) ** 2) for x in (controls, both))
    first_stage_f = (without - with_them) / instruments.shape[1] / (with_them / (len(y) - both.shape[1]))
    return y + (basis(arm.target) - basis(arm.served)) @ coefficients, first_stage_f


def dose_means(members, y, covariates=()):
    """Each arm's mean and first-stage F, on one side of the graph. `members` is from `member_doses`."""
    logs = np.log1p(members.filter(regex="_degree$|^total_").astype(float))
    traits = pd.concat([members[list(covariates)], logs, (logs**2).add_suffix("^2")], axis=1)
    traits = traits.loc[:, traits.std() > 0]
    traits = (traits - traits.mean()).assign(constant=1.0)
    means, first_stage_f = {}, {}
    for name, arm in members.groupby("arm"):
        x, moved = traits.loc[arm.index].to_numpy(), y[arm.index].to_numpy()
        if arm.usual.any():
            moved, first_stage_f[name] = two_stages(arm, moved, x)
        unexplained = moved - x[:, :-1] @ least_squares(x, moved)[:-1]
        means[name] = unexplained[arm.group == "measured"].mean()
    return pd.Series(means), first_stage_f
