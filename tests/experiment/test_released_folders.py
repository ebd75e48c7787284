"""A folder that an earlier release wrote opens, serves and goes on as it began."""

import shutil

import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.serving import Run
from tests.support import FORMAT_1, RELEASED, config

EDGES, RESPONSES = FORMAT_1 / "edges.csv", FORMAT_1 / "responses.csv"
STEERED = ("compensation.new_edges=true", "solver.method=projection")


@pytest.mark.parametrize("folder", RELEASED[1:])
def test_it_is_read_out_and_served(spark, folder):
    run = FORMAT_1 / folder / "2026-03-02"
    members, responses = pd.read_parquet(run / "members"), pd.read_csv(RESPONSES, dtype={"member": str})
    values = responses.set_index("member").iloc[:, 0].reindex(members.member, fill_value=0).to_numpy()
    control, treated = (values[(members.group == "shadow") & (members.arm == arm)].mean() for arm in ("a0", "a1"))
    result = api.estimate(spark, FORMAT_1 / folder, RESPONSES, overrides=["estimate.newcomers=false"])
    assert result.effects.where("estimator = 'classic'").first().effect == pytest.approx(treated - control)
    boost = pd.read_parquet(run / "boosts").iloc[0]
    assert Run.current(FORMAT_1 / folder).factor(boost.producer, boost.consumer) == boost.boost


def test_an_experiment_that_has_begun_keeps_its_cap_on_new_pairs(spark, tmp_path):
    def cap(out, *settings):
        found = api.dry_run(spark, EDGES, config(*STEERED, *settings, share=0.15), as_of="2026-03-09", out=out)
        return found["settings"]["risk"]["new_edge_cap"]

    begun = shutil.copytree(FORMAT_1 / RELEASED[-1], tmp_path / "begun")
    assert [cap(begun), cap(None), cap(begun, "risk.r_max=4")] == pytest.approx([10, 10**0.5, 2])
