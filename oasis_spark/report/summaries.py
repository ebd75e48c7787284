"""The summaries of `profile` and `check`, and the report of a profile."""

from typing import Any

from oasis_spark.checking.mistakes import Example, Findings, Mistake
from oasis_spark.errors import counted, some
from oasis_spark.report.text import Summary, TextTable, input_lines, render

# ----------------------------------------------------------------------------------------------------------------------
# The summary and the report of a graph's profile.

Json = dict[str, Any]


def profile_summary(profile: Json) -> Summary:
    series = [profile["degrees"]["producer"], profile["degrees"]["consumer"], profile["cluster_sizes"]]
    counts = [{band["from"]: band["count"] for band in bands} for bands in series]
    rows = [
        [f"{low:,}" if low == 1 else f"{low:,} to {2 * low - 1:,}", *(f"{count.get(low, 0):,}" for count in counts)]
        for low in sorted({low for count in counts for low in count})
    ]
    table = TextTable(
        [
            "Size",
            "Producers with that many consumers",
            "Consumers with that many producers",
            "Clusters with that many members",
        ],
        rows,
    )
    how = {
        "oasis": "Run oasis design without clusters.",
        "hybrid": "Pass the clusters to oasis design as --members.",
        "cluster": "Pass the clusters to oasis design as --members, with compensation.rate = 0.",
    }
    lines = [f"Recommended design: {profile['recommendation']}. {profile['reason']}", how[profile["recommendation"]]]
    shape = (
        f"{profile['members']:,} members and {profile['edges']:,} edges, in"
        f" {counted(profile['components'], 'component')} and {counted(profile['clusters'], 'cluster')}. The largest"
        f" cluster has {profile['largest_cluster']:,} members, under a cap of {profile['max_cluster_size']:,}."
    )
    return Summary(lines, table, [shape, *input_lines(profile["counts"])])


def profile_report(profile: Json) -> str:
    from oasis_spark.report import charts

    def histogram(title: str, x: str, y: str, bands: list[Json]) -> Any:
        counts = {band["from"]: band["count"] for band in bands}
        edges = [2**k for k in range(max(counts).bit_length() + 1)]
        return charts.bars(title, x, y, edges, [counts.get(edge, 0) for edge in edges[:-1]])

    degrees = [
        histogram("Producers by audience", "Consumers reached", "Producers", profile["degrees"]["producer"]),
        histogram("Consumers by sources", "Producers seen", "Consumers", profile["degrees"]["consumer"]),
    ]
    sizes = histogram("Clusters by size", "Members", "Clusters", profile["cluster_sizes"])
    return render("profile", profile=profile, summary=profile_summary(profile), degrees=degrees, sizes=sizes)


# ----------------------------------------------------------------------------------------------------------------------
# The summary of `check`.


def _example(row: Example) -> str:
    when = f" at {row.time}" if row.time else ""
    return (
        f'consumer {row.consumer} and producer {row.producer}{when} got arm "{row.arm}" and factor {row.boost:.6g}, and'
        f' should have got "{row.designed_arm}" and {row.designed_boost:.6g}'
    )


def mistake_text(mistake: Mistake) -> str:
    when = f", from {mistake.first_time} to {mistake.last_time} UTC" if mistake.first_time else ""
    return (
        f"{counted(mistake.rows, 'row')}{when} ({mistake.code}). {mistake.message} For example,"
        f" {_example(mistake.examples[0])}."
    )


def check_summary(found: Findings) -> Summary:
    counts = found.counts
    design = f'the design of "{found.name}" ({some(found.runs)})'
    if counts.rows_disagreeing:
        lines = [f"Of {counted(counts.rows_checked, 'row')}, {counts.rows_disagreeing:,} disagree with {design}."]
    else:
        lines = [f"All {counted(counts.rows_checked, 'row')} agree with {design}."]
    if counts.rows_in_grace:
        lines.append(f"{counts.rows_in_grace:,} follow the run before, within the grace after a redesign.")
    rows = {
        "In a treatment": counts.rows_in_treatments,
        "With a factor from boosts/": counts.rows_with_pair_boost,
        "With a factor from producer_boosts/": counts.rows_with_producer_boost,
        **{f"Mistake: {mistake.code}": mistake.rows for mistake in found.mistakes},
    }
    details = [mistake_text(mistake) for mistake in found.mistakes]
    if counts.rows_left_out:
        details.append(
            f"Left out: {counted(counts.rows_left_out, 'row')} from before the first run, or before --since."
        )
    table = TextTable(["Rows", "Count"], [[name, f"{count:,}"] for name, count in rows.items()])
    return Summary(lines, table, details, found.warnings)
