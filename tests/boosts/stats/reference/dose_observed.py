"""`dose` on observed feedback as docs/method.md writes it, refitted from the members for every bucket left out.

It shares no product code. It is for two arms, one response, full scores and no clusters.
"""

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from tests.boosts.stats.reference.dose_logged import least_squares, standardised


def basis(total, unit):
    z = np.asarray(total, float) / unit
    return np.column_stack([np.log(1 + z), z > 0, np.log(1 + z / 10), z / 100])


def variance(left_out):
    return (len(left_out) - 1) * np.var(left_out, axis=0)


def moderators(members):
    tilt = standardised(members.tilt)
    given = [standardised(members[name]) for name in members if name.startswith("given")]
    return np.column_stack([standardised(np.log1p(members.degree), 0), tilt, standardised(tilt**2, 0), *given])


def with_moderators(terms, g):
    return np.c_[terms, terms[:, [0]] * g]


class Kind:
    """One kind of feedback: each member's H and shifts, and each pair's weights and marginals."""

    def __init__(self, members, pairs, consumers, name, g):
        self.pairs = pairs = pairs[pairs[name] > 0]
        unit, n = np.exp(np.log(pairs[name]).mean()), len(members)
        self.owner = members.index.get_indexer(pairs.producer)
        total, givers = np.bincount(self.owner, pairs[name], n), np.bincount(self.owner, minlength=n)
        self.h = basis(total, unit)
        self.marginals = self.h[self.owner] - basis(total[self.owner] - pairs[name], unit)

        def as_if_alike(less):
            return basis(total * np.maximum(givers - less, 0) / np.maximum(givers, 1), unit)

        second = (givers * (givers - 1))[:, None] * (self.h - 2 * as_if_alike(1) + as_if_alike(2))
        third = self.h - 3 * as_if_alike(1) + 3 * as_if_alike(2) - as_if_alike(3)
        third = (givers * (givers - 1) * (givers - 2))[:, None] * third

        self.weights, self.shifts = [], []
        for arm in (0, 1):
            unboosted = consumers.unboosted_arm == arm
            share = {bucket: unboosted[consumers.bucket != bucket].mean() for bucket in members.bucket.unique()}
            w = unboosted[pairs.consumer].to_numpy() / members.bucket.map(share).to_numpy()[self.owner] - 1
            first, own, own_squared = np.zeros((n, 4)), np.zeros(n), np.zeros(n)
            for member, rows in pd.Series(self.owner).groupby(self.owner).indices.items():
                z = pairs[name].to_numpy()[rows]
                first[member], own[member] = w[rows] @ self.marginals[rows], np.average(w[rows], weights=z)
                if len(rows) > 1:
                    apart = np.outer(z, z) * (1 - np.eye(len(z)))
                    own_squared[member] = w[rows] @ apart @ w[rows] / apart.sum()
            delta, sensitivity = np.zeros(n), np.bincount(self.owner, self.marginals[:, 0], n)
            for cell in range(4):
                mine = (members.cell == cell).to_numpy()
                x = np.c_[np.ones(n), g, g[:, 0] ** 2, members.v][mine]
                delta[mine] = x @ least_squares(x.T * sensitivity[mine] @ x, x.T @ first[mine, 0])
            delta = delta.clip(-0.5, 4)
            c = delta - np.log(1 + delta)
            around = delta / (1 + delta) * (own - delta)
            around += (own_squared - 2 * delta * own + delta**2) / (1 + delta) ** 2 / 2
            higher = (2 * second + third) * (c - delta**2 / (2 + 2 * delta))[:, None]
            self.shifts.append(with_moderators(first + second * (c + around)[:, None] + higher, g))
            self.weights.append(w)


class Sample:
    """The members outside one bucket, with the controls taken out of every column."""

    def __init__(self, members, g, kept):
        self.kept, self.y, self.arm = kept, members.y.to_numpy(), members.cell.to_numpy() // 2
        measured, arms = members.cell % 2 == 0, np.eye(2)[self.arm]
        role = (measured - measured.groupby(self.arm).transform("mean")).to_numpy()
        gap = (
            (members.target - members.usual) / (members.usual + members.usual[members.usual > 0].median() / 2)
        ).values
        logs = np.log1p(members.filter(like="trait").to_numpy())
        one_and_g, traits = np.c_[np.ones(len(g)), g], np.c_[logs, logs**2, g[:, 1:]]
        self.arms_and_traits = np.c_[arms, traits - traits[kept].mean(axis=0)][kept]
        self.controls = np.c_[arms, traits, gap[:, None] * one_and_g, g[:, [0]] * g, g**2][kept]
        treated = (role * self.arm)[:, None] * np.delete(one_and_g, 3, axis=1)  # not times tilt²
        self.z = self.left(np.c_[members.v.to_numpy()[:, None] * one_and_g, (role * gap)[:, None] * one_and_g, treated])

    def left(self, columns):
        return columns[self.kept] - self.controls @ least_squares(self.controls, columns[self.kept])

    def adjusted(self, columns):
        """Each arm's mean, at everyone's traits."""
        return least_squares(self.arms_and_traits, columns[self.kept])[:2]


def one_kind(samples, kind, g):
    """On each sample, the two arms' means and the slopes."""
    x = -kind.shifts[0]
    supply = with_moderators(kind.h, g) - x
    left = [(each.left(x), each.left(supply), each.left(each.y)) for each in samples]
    by_supply = [gg @ least_squares(gg, xx) for xx, gg, _ in left]

    whole = samples[0]
    pi = least_squares(whole.z, (left[0][0] - by_supply[0])[:, 0])
    loop = np.array([each.z @ pi @ gg[:, 0] for each, (_, gg, _) in zip(samples, left, strict=True)])
    loop /= np.sum((whole.z @ pi) ** 2)
    z_squared, rho = loop[0] ** 2 / variance(loop[1:]), least_squares(left[0][1][:, [0]], left[0][0][:, 0])
    held = 9 / (9 + z_squared)
    put_back = held * z_squared / (z_squared + 2) * np.clip(rho * loop, -0.5, 0.5)
    tildes = [(xx - held * part) * (1 + more) for (xx, _, _), part, more in zip(left, by_supply, put_back, strict=True)]
    first_stage = least_squares(whole.z, tildes[0])

    along_size = np.r_[1, np.mean(g[:, 0] * g[:, 1]), np.zeros(g.shape[1] - 2)]
    penalty = np.zeros((x.shape[1], x.shape[1]))
    penalty[4:, 4:] = np.diag([0.15, 0.15, 5.15] + [0.15] * (g.shape[1] - 3)) + 5 * np.outer(along_size, along_size)
    shape = (left[0][0] - by_supply[0])[:, :4]
    shape = shape - shape[:, [0]] @ least_squares(shape[:, [0]], shape)
    penalty[:4, :4] = 200 * shape.T @ shape / len(shape)

    parts = []
    for sample, (xx, gg, y), tilde in zip(samples, left, tildes, strict=True):
        b, gamma = np.split(least_squares(np.c_[xx[:, :4], gg[:, :4]], y), 2)
        fitted = sample.z @ first_stage
        inverse = np.linalg.inv(fitted.T @ tilde + penalty)
        beta = inverse @ fitted.T @ (y - xx[:, :4] @ b) + np.r_[b, np.zeros(g.shape[1])]
        through_supply = inverse @ fitted.T @ gg[:, :4] @ gamma
        shifts = np.array([shift[sample.kept].mean(axis=0) for shift in kind.shifts])
        means = sample.adjusted(sample.y - x @ beta) + (x[sample.kept].mean(axis=0) + shifts) @ beta
        unmoved = supply[:, :4] @ gamma - x @ through_supply
        own = sample.adjusted(unmoved) - unmoved[sample.kept].mean()
        parts.append((means, shifts @ through_supply, own, beta, through_supply))
    means, loops, owns, beta, through_supply = map(np.array, zip(*parts, strict=True))
    z_loop, z_own = (np.diff(each) ** 2 / variance(np.diff(each)[1:]) for each in (loops, owns))
    e = 0.2**2 / variance(loop[1:]) + z_loop / 3
    of_loop, of_own = ((3 * each + each[0]) / 4 for each in (1 / (1 + e), 1 / (1 + e / 4 + z_own / 4)))
    return means - of_loop * loops - of_own * owns, beta - of_loop * through_supply


def dose(members, pairs, consumers, kinds):
    """The control's mean, the effect and the effect's standard error."""
    g, buckets = moderators(members), np.unique(members.bucket)
    samples = [Sample(members, g, (members.bucket != bucket).to_numpy()) for bucket in (-1, *buckets)]
    kinds = [Kind(members, pairs, consumers, name, g) for name in kinds]
    logs = np.column_stack([kind.h[:, 0] for kind in kinds])
    shares = np.array([nnls(each.left(logs), each.left(each.y))[0] for each in samples])
    shares /= shares.sum(axis=1, keepdims=True)

    means, pieces, from_shares = 0, [], 0
    for k, kind in enumerate(kinds):
        own_means, slopes = one_kind(samples, kind, g)
        means = means + shares[:, [k]] * own_means
        worth = with_moderators(kind.marginals, g[kind.owner]) @ slopes[0] * shares[0, k] / len(members)
        ends = {
            "producer": members.bucket.to_numpy()[kind.owner],
            "consumer": consumers.bucket[kind.pairs.consumer].values,
        }
        pieces.append(pd.DataFrame(ends | {"part": (kind.weights[1] - kind.weights[0]) * worth}))
        for arm, sign in ((0, -1), (1, 1)):  # a bucket's consumers also move the shares that the weights divide by
            in_arm = consumers.bucket[consumers.unboosted_arm == arm].value_counts(normalize=True)
            surplus = in_arm.sub(consumers.bucket.value_counts(normalize=True), fill_value=0)
            from_shares = from_shares + sign * surplus * ((kind.weights[arm] + 1) @ worth)

    effects, pieces = means[:, 1] - means[:, 0], pd.concat(pieces)
    as_producers = (effects[1:].mean() - effects[1:]) * np.sqrt(1 - 1 / len(buckets))
    as_consumers = (pieces.groupby("consumer").part.sum() - from_shares)[buckets].to_numpy()
    met_twice = pieces.groupby(["producer", "consumer"]).part.sum()
    return means[0, 0], effects[0], np.sqrt(np.sum((as_producers + as_consumers) ** 2) - np.sum(met_twice**2))
