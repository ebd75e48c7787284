"""Newcomers' totals, on paper and where the treatment changes who turns up."""

from dataclasses import replace

import numpy as np
import pytest

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.simulation.reading import analyse
from oasis_spark.simulation.trials import observe
from oasis_spark.stats.newcomers import NEW, OTHERS
from tests.stats.support import played
from tests.support import config

SETTINGS = config()
PLAIN = {name: ESTIMATORS[name] for name in ("dose", "unadjusted", "classic")}


@pytest.fixture(scope="module")
def seen():
    """The first 2,000 members are known. The others are newcomers, if they turn up."""
    trial, world, rng = played("no_effect", members=8000)
    seen = observe(trial, world, rng.normal(size=8000), rng, with_doses=True)
    known = np.arange(8000) < 2000
    return replace(seen, members=seen.members[known[seen.analysed]], analysed=seen.analysed & known)


def by_estimator(readout):
    return {row.estimator: row for row in readout.effects}


def test_each_estimator_totals_its_own_groups_over_their_share(seen):
    cell = seen.trial.cell
    new = np.flatnonzero((cell >= 0) & ~seen.analysed)
    y = 5.0 + cell[new] + np.arange(len(new)) % 3
    readout = analyse(replace(seen, newcomers=(new, y[:, None])), SETTINGS, PLAIN)
    everyone, alone, others = (by_estimator(each) for each in (readout, readout.parts[NEW], readout.parts[OTHERS]))
    assert others["dose"].effect == pytest.approx(analyse(seen, SETTINGS, PLAIN).effects[0].effect)
    for name, cells in (("unadjusted", [0]), ("classic", [1]), ("dose", [0, 1])):
        totals = [y[np.isin(cell[new], np.add(cells, 2 * arm))].sum() * 0.4 / (0.1 * len(cells)) for arm in (0, 1)]
        assert [alone[name].control_mean, alone[name].arm_mean] == pytest.approx(np.divide(totals, len(new)))
        together = (others[name].effect * seen.analysed.sum() + totals[1] - totals[0]) / (cell >= 0).sum()
        assert everyone[name].effect == pytest.approx(together)
    assert everyone["network"].effect == pytest.approx(everyone["dose"].effect - everyone["classic"].effect)


def test_the_effect_holds_where_the_treatment_changes_who_turns_up(seen):
    """It brings in more members, who are less active. A mean over those who are seen would call that a loss."""
    rng, rows, naive = np.random.default_rng(1), [], []
    keenness = rng.random(6000)
    responses = [np.where(keenness > 1 - share, 10 * keenness, 0) for share in (0.3, 0.5)]
    truth = (responses[1] - responses[0]).sum() / (6000 * 0.4)
    for _ in range(200):
        cell = np.r_[seen.trial.cell[:2000], rng.choice([-2, 0, 1, 2, 3], 6000, p=[0.6, 0.1, 0.1, 0.1, 0.1])]
        y = np.r_[np.zeros(2000), np.where(cell[2000:] >= 2, responses[1], responses[0])]
        new = np.flatnonzero((cell >= 0) & (y > 0))
        drawn = replace(seen, trial=replace(seen.trial, cell=cell), newcomers=(new, y[new, None]))
        rows.append(analyse(drawn, SETTINGS, {"classic": PLAIN["classic"]}).parts[NEW].effects[0])
        naive.append(y[new][cell[new] >= 2].mean() - y[new][cell[new] < 2].mean())
    effects, errors = np.transpose([(row.effect, row.std_error) for row in rows])
    assert np.mean(naive) < 0 < truth
    assert effects.mean() == pytest.approx(truth, abs=3 * effects.std() / np.sqrt(200))
    assert 0.86 < errors.mean() / effects.std() < 1.16


def test_too_few_newcomers_are_counted_and_not_read_out_alone(seen):
    new = np.flatnonzero((seen.trial.cell == 2) & ~seen.analysed)[:1]
    readout = analyse(replace(seen, newcomers=(new, np.array([[100.0]]))), SETTINGS, PLAIN)
    assert not readout.parts[NEW].effects
    assert readout.effects[0].effect > readout.parts[OTHERS].effects[0].effect + 0.2
    assert readout.effects[0].std_error > readout.parts[OTHERS].effects[0].std_error
