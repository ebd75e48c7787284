"""The summary and the report of a graph's profile."""

from typing import Any

from oasis_spark.errors import counted
from oasis_spark.report.text import Summary, TextTable, input_lines, render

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
