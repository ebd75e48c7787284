"""The members whose responses show what the experiment cost its pool. `stats.costs` compares them."""

from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.common import progress
from oasis_spark.groups.cells import ELSEWHERE, POOL, REST, in_arm, measured_cell, shadow_cell
from oasis_spark.groups.columns import cell_of, hashed_cell, side_of
from oasis_spark.readout.analysis import Analysis
from oasis_spark.readout.experiment import Experiment, sample_chance
from oasis_spark.readout.member_tasks import route, sum_groups
from oasis_spark.runtime.shards.gathering import no_rows, scan_numbers
from oasis_spark.stats.costs import IN_CONTROL, IN_POOL, IN_REST, compare_with_control
from oasis_spark.stats.effects import Estimates
from oasis_spark.stats.ledger import Reason
from oasis_spark.stats.specification import Metric


def _compared(experiment: Experiment, has_shadow: bool) -> DataFrame:
    """Return the consumers of the pool, and those who got the plain control and whose own exposure was not steered."""
    config, members, member = experiment.config, experiment.origin.members, F.col("member")
    unit = F.col("cluster" if experiment.clustered else "member")
    cell = hashed_cell(config, unit, ELSEWHERE)
    if experiment.first.assignment.table:  # whose rest are no random sample
        in_pool = F.col("in_pool") if "in_pool" in members.columns else F.lit(False)
        cell = F.when(in_pool, POOL).when(F.col("arm").isNotNull(), cell_of(config, F.col("group"), F.col("arm")))
    controls = [shadow_cell(0)] * has_shadow + [measured_cell(0)] * config.edges.bipartite
    members, cell = members.withColumn("cell", cell), F.col("cell")
    group = F.when(cell.isin(controls), IN_CONTROL).when(cell == POOL, IN_POOL).when(cell == REST, IN_REST)
    is_sampled = in_arm(cell) | (sample_chance(member) < experiment.compared_share)
    return members.where(
        group.isNotNull() & is_sampled & (side_of(config, member) == int(config.edges.bipartite))
    ).select(experiment.key(member).alias("key"), experiment.bucket(unit).alias("bucket"), group.alias("group"))


def measure_costs(analysis: Analysis) -> Estimates | None:
    """Compare the pool with the plain control, on the consumers' metrics.

    Return None if there is no pool or no such.
    """
    prepared, inputs = analysis.prepared, analysis.prepared.members.inputs
    experiment, responses, spec = inputs.experiment, inputs.responses, prepared.spec
    metrics = [metric for metric in spec.metrics if int(experiment.config.edges.bipartite) in spec.sides_of(metric)]
    if not (metrics and experiment.first.groups.compensating):
        return None
    if not any(account.ledger.count(Reason.OUTSIDE_ARMS) for account in inputs.accounts[: len(responses.tables)]):
        return {}
    progress.stage("Comparing the pool with the control")
    rows, parts, count = _compared(experiment, spec.has_shadow), inputs.by_member.parts, prepared.members.count
    blank = route(no_rows(rows), "compared") | parts.blank
    shards = scan_numbers(rows, partial(route, name="compared")).shuffle(count)
    task = partial(sum_groups, blank=blank, combining=inputs.by_member.combining, scale=analysis.encoder.values)
    sums = shards.zip_with(parts.tables.select("responses").shuffle(count)).total(task)["sums"]

    def tables_of(metric: Metric) -> list[int]:
        return [table for k in metric.columns for table in responses.tables_with(responses.roles.values[k])]

    return compare_with_control(sums, metrics, tables_of, experiment.clustered)
