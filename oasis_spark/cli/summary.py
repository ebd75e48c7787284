"""Summaries as text on stdout."""

import sys

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from oasis_spark.common.words import printable
from oasis_spark.report.text import Summary, TextTable, verdict_text


def show_table(contents: TextTable) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for k, header in enumerate(contents.headers):
        table.add_column(header, justify="left" if k < contents.labels else "right", overflow="fold")
    for row in contents.rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 200)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def show(summary: Summary, *closing: str) -> None:
    for verdict in summary.verdicts:
        print(printable(verdict_text(verdict)), end="\n\n")
    print(printable("\n".join(summary.lines)))
    for table in (summary.table, *summary.more_tables):
        show_table(table)
    warnings = map(str, summary.warnings)
    print(printable("\n".join([*summary.details, *warnings, *closing])))
