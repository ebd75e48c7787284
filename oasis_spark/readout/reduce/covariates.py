"""One value of each covariate for each member. One that the treatment could have touched would hide its effect."""

from dataclasses import dataclass, field

import numpy as np

from oasis_spark.errors import counted, some
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.inputs.reading import Inputs
from oasis_spark.readout.reduce.census import Census
from oasis_spark.readout.tasks.summing import Covariate
from oasis_spark.runtime.shards.packing import Tally


@dataclass
class Covariates:
    columns: dict[str, Covariate] = field(default_factory=dict)  # by name
    warnings: list[Notice] = field(default_factory=list)


def _from_responses(tally: Tally, census: Census, inputs: Inputs) -> tuple[dict[str, str], list[Notice]]:
    """For each that is used, the members' column that holds it."""
    roles, sources, warnings = inputs.responses.roles, {}, []
    unused, absent = list[str](), 0
    for k, name in enumerate(roles.covariates):
        # In a bipartite graph, a side that lacks the covariate may list whom it likes.
        with_rows = sum(census.tables[table].with_rows for table in inputs.responses.tables_with(name))
        without_row = np.maximum(census.members - with_rows, 0) * (with_rows > 0)
        if count := int(without_row[tally["count", f"covariate_{k}"].any(axis=1)].sum()):
            unused, absent = [*unused, name], max(absent, count)
            continue
        chosen, varying = name in roles.aggregates, int(tally["varying", k].sum())
        if chosen or not varying:
            sources[name] = f"covariate_{k}" if chosen else f"least_{k}"
        else:
            message = (
                f'The covariate "{name}" differs between the rows of {counted(varying, "member")}, so it may'
                " be an outcome, which would hide the effect. It was not used."
            )
            warnings.append(warn("covariate_varies", message))
    if unused:
        message = (
            f"Not used as a covariate: {some(unused)}. The responses have no row for {counted(absent, 'member')}, and"
            " having a row can be an effect of the treatment."
        )
        warnings.append(warn("covariate_not_used", message))
    return sources, warnings


def settle_covariates(tally: Tally, census: Census, inputs: Inputs) -> Covariates:
    """An empty one gets the mean, and a further covariate says which those are. The tally is of `tasks.counting`."""
    in_responses, warnings = _from_responses(tally, census, inputs)
    in_traits = {name: f"trait_{k}" for k, name in enumerate(inputs.traits.covariates if inputs.traits else [])}
    settled, empty = Covariates(warnings=warnings), []
    for name, source in (in_responses | in_traits).items():
        given, needs_row = tally["count", source], name not in in_traits
        settled.columns[name] = Covariate(source, float(tally["sum", source].sum() / max(given.sum(), 1)))
        # A whole group that has no responses is not analysed, so its covariates are not missing.
        missing = tally["rows_without", source] if needs_row else census.members - given
        # On a side of a bipartite graph where it has no value at all, it does not apply.
        if count := int(missing[given.any(axis=1) | ~given.any()].sum()):
            settled.columns[f"{name} is empty"] = Covariate(source, None, needs_row)
            empty.append(f'"{name}" for {counted(count, "member")}')
    if empty:
        message = f"Covariates with no value: {some(empty)}. Those got the mean, with an indicator."
        settled.warnings.append(warn("covariate_filled", message))
    return settled
