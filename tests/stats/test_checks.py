from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from oasis_spark.boosts.stats.importance_checks import check_agreement, check_precision, check_weights, pareto_k
from oasis_spark.stats import checks
from tests.stats.support import ARMS, codes, effects, reduce, with_exposure


@pytest.mark.parametrize("sigma", [0, 1])
def test_equal_weights_give_the_full_sample_size_and_no_warning(members, sigma):
    seen = 10 + sigma * np.random.default_rng(4).normal(size=len(members.cell))
    same = with_exposure(members, seen, seen)
    found, notices = check_weights(*reduce(same)[:2], same, ARMS)
    assert found["a1"].effective_sample_size == pytest.approx((members.cell == 2).sum())
    assert not notices


def test_a_target_far_outside_is_warned_of(members):
    seen = 10 + np.random.default_rng(4).normal(size=len(members.cell))
    far = with_exposure(members, seen, seen + 100)
    assert "target_outside_range" in codes(check_weights(*reduce(far)[:2], far, ARMS)[1])
    assert np.isfinite(effects(far)["importance"].effect)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_finds_a_known_tail(shape):
    assert pareto_k(stats.genpareto.rvs(shape, size=200_000, random_state=0)) == pytest.approx(shape, abs=0.12)


def test_a_correction_that_costs_much_precision_is_warned_of(members):
    rows = effects(members)
    assert not check_precision(list(rows.values()))
    noisy = replace(rows["dose"], std_error=3 * rows["unadjusted"].std_error)
    [notice] = check_precision([noisy, rows["unadjusted"]])
    assert notice.code == "noisy_correction"
    assert "3.0 times" in notice.message


def weight_warnings(members, seen, target):
    members = with_exposure(members, seen, target)
    return codes(check_weights(*reduce(members)[:2], members, ARMS)[1])


def test_weights_that_rest_on_a_few_members_are_warned_of(members):
    # A normal shifted by d standard deviations leaves an effective share of exp(−d²): 78% at 0.5, and 2% at 2.
    seen = 10 + np.random.default_rng(4).normal(size=len(members.cell))
    assert "low_effective_sample_size" not in weight_warnings(members, seen, seen + 0.5)
    assert "low_effective_sample_size" in weight_warnings(members, seen, seen + 2)


def test_weights_with_a_heavy_tail_are_warned_of(members):
    # A normal widened s times gives weights with a Pareto tail of k = 1 − 1/s². Narrowing it gives bounded weights.
    many = members[np.tile(np.arange(len(members.cell)), 10)]
    noise = np.random.default_rng(4).normal(size=len(many.cell))
    assert "pareto_k" in weight_warnings(many, 30 + noise, 30 + 5 * noise)
    assert "pareto_k" not in weight_warnings(many, 30 + noise, 30 + noise / 2)


def test_a_target_without_a_variance_is_warned_of(members):
    seen = 10 + np.random.default_rng(4).normal(size=len(members.cell))
    assert weight_warnings(members, seen, np.full(len(seen), 10.0)) == {"target_variance"}


def test_groups_of_the_wrong_size_are_warned_of():
    shares, everyone = np.array([0.1, 0.1, 0.2]), np.full(2, 1000.0)
    assert not checks.check_sample_ratio(np.array([1010, 990, 2000.0]), shares, "member")[1]
    _, notices = checks.check_sample_ratio(np.array([1200, 990, 2000.0]), shares, "member")
    assert codes(notices) == {"sample_ratio_mismatch"}
    assert codes(checks.check_response_ratio(everyone, np.array([900, 500.0]))) == {"response_ratio_mismatch"}
    assert not checks.check_response_ratio(everyone, np.array([510, 500.0]))


def test_a_few_absent_rows_in_a_small_group_can_be_chance():
    """It has a fiftieth of the members, so it holds the only absent one in one experiment of fifty."""
    members = np.array([49_000, 1000.0])
    assert not checks.check_response_ratio(members, members - [0, 1])
    assert checks.check_response_ratio(members, members - [0, 3])  # in one of 125,000


UNEQUAL = np.array([10, 10, 1, 1]) / 22


def clusters_by_kind(rng, shares, rates):
    """Members by bucket, cell and kind. Sizes are skewed, and a cluster's rate of the first kind is `rates(cells)`."""
    cell, size = rng.choice(len(shares), 300, p=shares), np.ceil(rng.lognormal(3, 1, 300)).astype(int)
    first, counts = rng.binomial(size, rates(cell)), np.zeros((512, len(shares), 2))
    np.add.at(counts, (rng.integers(512, size=300), cell), np.c_[first, size - first])
    return counts


@pytest.mark.parametrize("shares", [np.full(4, 0.25), UNEQUAL])
def test_clusters_that_differ_among_themselves_raise_no_alarm(shares):
    rng = np.random.default_rng(0)
    drawn = [clusters_by_kind(rng, shares, lambda cell: rng.beta(0.1, 0.9, len(cell))) for _ in range(2000)]
    assert sum(checks.equal_shares_p_value(each) < checks.ALARM for each in drawn) <= 6  # 2 are expected
    as_if_members = [stats.chi2_contingency(each.sum(axis=0)).pvalue for each in drawn[:100]]
    assert np.median(as_if_members) < checks.ALARM


@pytest.mark.parametrize(("with_one_row", "is_lost"), [(None, True), ([0] * 4, True), ([73, 73, 15, 15], False)])
def test_members_with_no_event_are_not_taken_for_lost_rows(with_one_row, is_lost):
    """With 4 events each on average, 18 of 1,000 members have none and 73 have one. With 6, it is 2 and 15."""
    members, with_rows = np.full(4, 5000.0), 5 * np.array([982.0, 982, 998, 998])
    found = checks.check_response_ratio(members, with_rows, with_one_row and 5 * np.array(with_one_row))
    assert codes(found) == {"group_lacks_rows" if is_lost else "response_ratio_mismatch"}


def test_rows_lost_from_one_group_of_clusters_are_warned_of():
    counts = clusters_by_kind(np.random.default_rng(0), np.full(4, 0.25), lambda cell: np.where(cell == 2, 0.8, 1))
    [lost] = checks.check_response_ratio(counts.sum(axis=2), counts[..., 0])
    assert lost.code == "group_lacks_rows"
    assert "in another 100.0% do" in lost.message
    counts[:, 2, 0] = 0  # a group with no row at all was left out, which has a warning of its own
    assert not checks.check_response_ratio(counts.sum(axis=2), counts[..., 0])


def test_a_big_spender_in_a_small_group_is_no_imbalance(members):
    rng, size, alarms = np.random.default_rng(0), len(members.cell), 0
    for _ in range(10):
        spending = rng.lognormal(0, 2, (size, 40)) * (rng.random((size, 40)) < 0.05)
        sums, encoder, _ = reduce(replace(members, cell=rng.choice(4, size, p=UNEQUAL), covariates=spending))
        for column in encoder.positions.covariates:
            alone = replace(encoder.positions, covariates=np.array([column]), log_features=np.array([], int))
            alarms += len(checks.check_balance(sums, alone, ["spending"], ARMS)[1])
    assert alarms <= 2  # of 400, where 0.4 are expected


def test_only_measured_clusters_count_toward_having_enough():
    assert not checks.check_cluster_count(np.array([20, 3, 25, 0.0]), ARMS)
    [notice] = checks.check_cluster_count(np.array([20, 30, 19, 30.0]), ARMS)
    assert notice.code == "few_clusters"
    assert 'Arm "a1" has only 19 measured clusters' in notice.message


def test_a_trait_out_of_balance_is_named_with_its_group(members):
    noise = np.random.default_rng(5).normal(size=(len(members.cell), 1))
    sums, encoder, _ = reduce(replace(members, covariates=np.c_[noise, noise + 0.4 * (members.cell[:, None] == 2)]))
    _, [notice] = checks.check_balance(sums, encoder.positions, ["fair", "skewed"], ARMS)
    assert notice.code == "imbalance"
    assert '"skewed" is out of balance in the measured group of arm "a1"' in notice.message


def test_estimators_that_disagree_are_warned_of(members):
    rows = effects(members)
    assert codes(check_agreement([rows["dose"], replace(rows["importance"], effect=50.0)])) == {"estimators_disagree"}
    assert not check_agreement([rows["dose"], replace(rows["importance"], effect=rows["dose"].effect)])
