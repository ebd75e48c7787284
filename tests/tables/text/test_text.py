"""Delimited text in every dialect, through the code that the driver and the executors run, without Spark."""

import csv
import gzip
import io

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oasis_spark.common import limits
from oasis_spark.common.words import fold
from oasis_spark.config import Edges
from oasis_spark.errors import InputError
from oasis_spark.tables.text.encoding import gunzip
from oasis_spark.tables.text.parse import LINE, parse_files, parse_lines
from oasis_spark.tables.text.sniff import Expect, sniff

CLEAN = [("007", "zoë", "0.5"), ("1e5", "NA", "2"), ("9007199254740993", "b", "1234.5")]
NAMES = ("producer", "consumer", "score")


def read(data, sample=None, **settings):
    """The rows as (producer, consumer, score, …), the faults, and the number of lines skipped."""
    data = data.encode() if isinstance(data, str) else data
    head = gunzip(data, 10**8)[:sample]
    dialect = sniff(head, sample is None, Expect("edges", NAMES[:2], Edges(**settings), pair=True))
    parser, pieces = (parse_lines, data.splitlines()) if sample else (parse_files, [data])
    rows = pa.Table.from_batches(parser([pa.record_batch([pieces], ["bytes"])], dialect)).to_pylist()
    names = [fold(name) for name in dialect.names]
    order = sorted(range(len(names)), key=lambda k: NAMES.index(names[k]) if names[k] in NAMES else 9)
    lines = [row[LINE] for row in rows]
    return (
        [tuple(row[f"c{k}"] for k in order) for row in rows if row[LINE] is None],
        [*filter(None, lines)],
        lines.count(""),
    )


def written(separator=",", rows=CLEAN, header=NAMES, end="\n"):
    return "".join(separator.join(row) + end for row in [*[header] * bool(header), *rows])


@pytest.mark.parametrize(
    "data",
    [
        *(written(separator) for separator in [",", "\t", ";", "|", " ", "   ", "::", ", ", "\x01"]),
        written(end="\r\n"),
        written(end="\r"),
        written().rstrip(),
        gzip.compress(written().encode()),
        *(written().encode(encoding) for encoding in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
        "# made by hand\n% twice\n" + written(),
        "Producer and consumer export, March\n\n" + written(end="\n\n"),
        "Weekly edges;;\n;;\n" + written(";") + ";;\n",
        "sep=;\n" + written(";"),
        "#" + written(),
        written(header=(" Producer", "CONSUMER ", '"Score"')),
        written(rows=[row[::-1] for row in CLEAN], header=NAMES[::-1]),
        written(";").replace("0.5", "0,5").replace("1234.5", "1.234,5"),
        written().replace("1234.5", '"1,234.5"'),
        written(rows=CLEAN[:1]) + "# a remark, in, passing\n" + written(rows=CLEAN[1:]),
        "".join(f"{a} {b} {{'score': {c}}}\n" for a, b, c in CLEAN),
    ],
)
def test_an_ordinary_file_reads_as_its_clean_twin(data):
    assert read(data)[:2] == (CLEAN, [])


def test_files_without_a_header():
    assert read(written("::", header=None), columns=NAMES)[0] == CLEAN
    assert read("# Directed graph\n# FromNodeId\tToNodeId\n0\t1\n0\t2\n") == ([("0", "1"), ("0", "2")], [], 2)
    assert read("ann,bob\nbob,cy\n")[0] == [("ann", "bob"), ("bob", "cy")]
    assert read("a~b\n1~2\n", separator="~", header=True, columns=NAMES[:2])[0] == [("1", "2")]
    assert read("0 4 {'weight': 0.2, 'kind': 'a, b'}\n1 2 {}\n")[0] == [
        ("0", "4", "0.2", "a, b"),
        ("1", "2", None, None),
    ]


@pytest.mark.parametrize("data", ["source,target\nann,bob\n", "left,right\n1,2\n"])
def test_a_header_with_other_names_is_never_read_as_an_edge(data):
    assert len(read(data)[0]) == 1


def test_ids_exported_as_floats_lose_the_point_only_among_whole_numbers():
    assert read("producer,consumer\n42.0,1.0\n7,1.5\n")[0] == [("42", "1.0"), ("7", "1.5")]
    late = "producer,consumer\n" + "1,2\n" * 50 + "3.0,4.00\n"
    assert read(late, sample=100)[0][-1] == ("3", "4")


def test_hives_own_text():
    for options in ({}, {"separator": "\\001"}):
        assert read("1\x012\x01\\N\n\\N\x013\x011\n", columns=NAMES, **options)[0] == [
            ("1", "2", None),
            (None, "3", "1"),
        ]


def test_matrix_markets_size_line_is_no_edge():
    header = "%%MatrixMarket matrix coordinate {}\n%a remark\n5 6 2\n"
    assert read(header.format("real general") + "1 2 0.5\n3 4 2\n", columns=NAMES)[0] == [
        ("1", "2", "0.5"),
        ("3", "4", "2"),
    ]
    assert read(header.format("pattern symmetric") + "1 2\n", undirected=True)[:2] == ([("1", "2")], [])
    with pytest.raises(InputError, match=r"edges\.undirected"):
        read(header.format("pattern symmetric") + "1 2\n")


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (written() + "1,2\n", "has 2 fields where 3 are expected: 1,2"),
        (written() + "1,2,3,4\n", "has 4 fields"),
        (written() + "#python,ann,3\n", "could be a comment or a row"),
        (written() + '1,2,"3\n4,5,6\n', "quote that is not closed"),
        (gzip.compress(written().encode()), None),
    ],
)
def test_a_bad_line_is_reported_and_not_dropped(data, fault):
    faults = read(data)[1]
    assert [fault in found for found in faults] == [True] * bool(fault)


def test_settings_settle_what_is_ambiguous():
    assert read(written() + "#python,ann,3\n", comments="")[0][-1] == ("#python", "ann", "3")
    tabs = "producer\tconsumer\tscore\na\tb\t1,234\n"
    assert [read(tabs, decimal=mark)[0][0][2] for mark in (None, ",", ".")] == ["1,234", "1.234", "1234"]
    assert "a dot, among decimal commas" in read("producer;consumer;score\na;b;0,5\na;c;1.234\n")[0][1][2]


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (written(header=None), {}, "edges.columns"),
        (written(header=None), {"columns": ["a", "b"]}, "has 3 columns"),
        ("from,to\n1,2\n", {"columns": NAMES[:2]}, "edges.header"),
        ("producer,consumer\nИванов,Петров\n".encode("cp1251"), {}, "name its encoding"),
        ("producer,consumer\n煮慮表グザキ,b\n".encode("cp932"), {}, "name its encoding"),
        (b"\x89PNG\0\0\0\r\0\0", {}, "is not text"),
        (b"x" * (limits.LINE_BYTES + 1), {}, "longer than the limit"),
        (written(header=[*NAMES, *map(str, range(limits.COLUMNS))]), {}, "the limit is 2,000"),
        (gzip.compress(written().encode())[:-12], {}, "cut short"),
        (written(rows=[(f"{123456789012345 + k}0000", "b", "1") for k in range(20)]), {}, "spreadsheet rounds"),
    ],
    ids=range(10),
)
def test_a_wrong_file_is_refused_with_its_cause(data, settings, message):
    with pytest.raises(InputError, match=message):
        read(data, **settings)


def test_what_lies_beyond_the_sample_is_still_read_right():
    data = ("Title of the export\n" + written(rows=[("a", "b", "1")] * 50) + "zoë,b,2\n1,2\n# end\n").encode("cp1252")
    rows, faults, skipped = read(data, sample=200)
    assert (len(rows), rows[-1], len(faults), skipped) == (51, ("zoë", "b", "2"), 1, 2)


def test_a_header_alone_is_an_empty_table():
    dialect = sniff(b"producer,consumer,score\n", True, Expect("edges", NAMES[:2], Edges()))
    assert not list(parse_files([pa.record_batch([[b"producer,consumer,score\n"]], ["bytes"])], dialect))


def test_a_quoted_note_may_hold_line_ends():
    assert read('producer,consumer,note\na,b,"one\ntwo"\nc,d,x\n')[:2] == (
        [("a", "b", "one\ntwo"), ("c", "d", "x")],
        [],
    )


ids = st.text("ab01éß-_,;|\"' ", min_size=1, max_size=6).filter(
    lambda text: text == text.strip() and text.strip(',;|" ')
)


@settings(max_examples=300)
@given(
    rows=st.lists(st.tuples(ids, ids, st.integers(0, 10**6).map(lambda n: f"{n / 100:.2f}")), min_size=1, max_size=8),
    separator=st.sampled_from(",;\t| "),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    end=st.sampled_from(["\n", "\r\n"]),
    above=st.sampled_from(["", "# note\n", "The weekly export of edges\n\n"]),
    order=st.permutations(range(3)),
    flags=st.tuples(*[st.booleans()] * 4),
)
def test_any_dialect_reads_back(rows, separator, encoding, end, above, order, flags):
    quoted, upper, comma, zipped = flags
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=separator, lineterminator=end, quoting=csv.QUOTE_ALL if quoted else csv.QUOTE_MINIMAL
    )
    writer.writerow([NAMES[k].upper() if upper else NAMES[k] for k in order])
    writer.writerows([(a, b, c.replace(".", ",") if comma else c)[k] for k in order] for a, b, c in rows)
    data = (above + text.getvalue()).encode(encoding)
    assert read(gzip.compress(data) if zipped else data)[:2] == (rows, [])


@pytest.mark.parametrize("name", ["€", "é", "Ægir", "œuvre", "d’or", "ÿ", "São Tomé"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_one_lone_name_is_read_right_wherever_the_sample_ends(name, encoding):
    rows = [*[("a", "b", "1")] * 5, (name, "b", "2"), ("c", "d", "3")]
    data = written(rows=rows).encode(encoding)
    assert read(data)[:2] == (rows, [])
    for sample in range(45, len(data)) if encoding != "utf-16" else ():
        assert read(data, sample)[:2] == (rows, []), sample


def test_one_bad_byte_among_utf_8_is_refused_and_not_read_as_another_encoding():
    with pytest.raises(InputError, match="name its encoding"):
        read(written(rows=CLEAN * 5).encode() + b"caf\xe9,b,1\n")
