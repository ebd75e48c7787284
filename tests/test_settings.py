import datetime as dt
import json

import numpy as np
import pytest

from oasis_spark.api import InputError, load_config
from oasis_spark.common import limits
from oasis_spark.experiment.manifest import read_stored
from oasis_spark.experiment.runs import days_in_force
from oasis_spark.settings import frozen_changes
from tests.support import FORMAT_1, ROOT, config

TEXT = 'name = "zoë"\n[[arms]]\nname = "a"\n[[arms]]\nname = "b"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_settings_file_reads_in_any_encoding(tmp_path, encoding):
    (tmp_path / "e.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert load_config(tmp_path / "e.toml").name == "zoë"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("risk.rmax=3", 'unknown key "risk.rmax". Did you mean "r_max"'),
        ("r_max=3", 'Did you mean "risk.r_max"'),
        ("risk.r_min=1.5", "risk.r_min is '1.5'.*less than or equal to 1"),
        ("risk.r_max=nan", "finite"),
        ("arms.a1.measured=0.9", "add up to 1.2"),
        ("arms.a1.name=A0", "two are named"),
        ("arms.nope.score=x", 'no arm "nope"'),
        ("compensation.share=0.7", "leave only 0.6"),
        ("estimate.bootstrap=1000000", "20000"),
        ("compensation.jitter=30", "less than or equal to 1"),
        ("estimate.estimator=graph", "It should be 'dose', 'importance', 'unadjusted' or 'classic'"),
        ("solver", "section.key=value"),
    ],
)
def test_a_bad_setting_is_named_with_its_cure(override, message):
    with pytest.raises(InputError, match=message):
        config(override)


@pytest.mark.parametrize(("override", "message"), [("rate=0", "no pool"), ("targets=pilot", "pilot targets rule out")])
def test_jitter_is_refused_where_it_would_nudge_rankings_for_nothing(override, message):
    with pytest.raises(InputError, match=f"jitter is 0.3.*{message}"):
        config("compensation.jitter=0.3", f"compensation.{override}")
    assert config("compensation.jitter=0", f"compensation.{override}").compensation.jitter == 0


def test_new_edges_needs_a_pool():
    with pytest.raises(InputError, match="new_edges is true, but there is no pool"):
        config("compensation.new_edges=true", "compensation.rate=0")


def test_a_manifest_records_resolved_values_and_an_old_one_keeps_its_meaning():
    released = json.loads((FORMAT_1 / "experiment" / "2026-03-02" / "manifest.json").read_text())["settings"]
    then, now = load_config(read_stored(released)).recorded(), config(share=0.15).recorded()
    assert (then["risk"].pop("new_edge_cap"), now["risk"].pop("new_edge_cap")) == pytest.approx((10, 10**0.5))
    assert now["simulate"].pop("worlds") == [*then["simulate"].pop("worlds"), "moving", "keen"]
    assert then == now
    assert (now["solver"]["tolerance"], now["compensation"]["jitter"], now["accept"]) == (1e-3, 0, [])


def test_problems_come_together_and_limits_hold(tmp_path):
    with pytest.raises(InputError) as caught:
        config("risk.s_max=0", "solver.method=magic")
    assert len(caught.value.problems) == 2
    with pytest.raises(InputError, match="at most 16"):
        config(arms=17, share=0.01)
    (tmp_path / "e.toml").write_text("#" * limits.SETTINGS_BYTES + "\n")
    with pytest.raises(InputError, match="over the limit"):
        load_config(tmp_path / "e.toml")


def test_overrides_keep_text_as_typed_and_replace_alternatives():
    changed = config(
        "name=007",
        "compensation.rate=0.2",
        "compensation.share=0.1",
        "arms.1.score_sql=a = 1",
        'estimate.metrics=["x"]',
    )
    assert (changed.name, changed.pool_width, changed.arms[1].score, changed.arms[1].score_sql) == (
        "007",
        0.1,
        None,
        "a = 1",
    )


def test_only_what_moves_members_is_frozen():
    assert not frozen_changes(config(), config("risk.r_max=2", "solver.method=projection", "edges.window_days=3"))
    assert not frozen_changes(config(), config("compensation.jitter=0.3"))
    assert not frozen_changes(config(), config("arms.1.score=x", "arms.1.version=2", "traffic=0.5", "ends=2030-01-01"))
    assert frozen_changes(config(), config('layer={name="x", range=[0, 1]}'))[0].startswith("layer.name")
    for key in ("name=x", "arms.0.shadow=0.2", "compensation.rate=0.1", "edges.bipartite=true"):
        assert frozen_changes(config(), config(key))[0].startswith(key.split("=")[0])


def test_the_shipped_settings_are_the_papers():
    assert load_config(ROOT / "conf" / "example.toml").risk == config().risk
    assert load_config(ROOT / "conf" / "paper-simulation.toml").solver.blocks == 1000
    moving = load_config(ROOT / "conf" / "production-moving.toml")
    assert [*moving.boundaries, moving.pool_width] == pytest.approx([0.03, 0.07, 0.1, 0.14, 0.06])
    assert moving.compensation.new_edges
    assert moving.compensation.jitter


def test_days_in_force():
    dates = [dt.date(2026, 3, day) for day in (2, 5, 9, 12)]
    assert days_in_force(dates, None) == [3, 4, 3, 3]
    assert days_in_force(dates, dt.date(2026, 3, 12)) == [3, 4, 3, 1]
    assert days_in_force(dates, dt.date(2026, 3, 6)) == [3, 2, 0, 0]
    with pytest.raises(InputError, match="before the first run"):
        days_in_force(dates, dt.date(2026, 3, 1))


@pytest.mark.parametrize("risk", [{}, {"r_min": 0.5}, {"r_max": 2}, {"s_min": 0.8}, {"s_max": 1.1}, {"r_min": 1}])
def test_the_default_cap_keeps_every_risk_bound_in_a_request_of_new_pairs(risk):
    risk, rng = config(*(f"risk.{key}={value}" for key, value in risk.items())).risk, np.random.default_rng(0)
    scores, is_measured = rng.lognormal(0, 3, (5000, 4)), rng.random((5000, 4)) < 0.6
    factors = np.where(is_measured, rng.choice(risk.new_edge_bounds, scores.shape), 1.0)
    ratios = factors * scores.sum(axis=1, keepdims=True) / (factors * scores).sum(axis=1, keepdims=True)
    assert (ratios >= np.where(is_measured, risk.r_min, risk.s_min) - 1e-12).all()
    assert (ratios <= np.where(is_measured, risk.r_max, risk.s_max) + 1e-12).all()


def test_a_misspelt_code_cannot_be_accepted():
    with pytest.raises(InputError, match=r'accept has "no_feedbak".*Did you mean "no_feedback"'):
        config('accept=["no_feedbak"]')
