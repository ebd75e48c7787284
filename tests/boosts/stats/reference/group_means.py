"""`unadjusted` and `classic` as docs/method.md writes them, for two arms. They share no product code."""

import numpy as np


def slopes(group, covariates):
    """θ, over both arms together."""
    x = group[covariates] - group[covariates].mean()
    return np.linalg.lstsq(x, group.y, rcond=None)[0]


def adjusted(group, covariates):
    return group.y - (group[covariates] - group[covariates].mean()) @ slopes(group, covariates)


def welch(group, covariates):
    """The effect and its standard error, with the member as the unit."""
    by_arm = adjusted(group, covariates).groupby(group.arm)
    return by_arm.mean().diff().iloc[1], np.sqrt((by_arm.var() / by_arm.size()).sum())


def effects_without_each_bucket(group, covariates, buckets):
    """θ stays that of the whole group."""
    y = adjusted(group, covariates)
    return np.array([y[group.bucket != bucket].groupby(group.arm).mean().diff().iloc[1] for bucket in buckets])


def jackknife_variance(left_out):
    return (len(left_out) - 1) / len(left_out) * np.sum((left_out - left_out.mean()) ** 2)
