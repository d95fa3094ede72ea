import gzip
from argparse import ArgumentParser
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import dmptorch as dt
from dmptorch.cli import cascade_flags, table_flags
from dmptorch.data.cascades import dataset_of
from dmptorch.io.cascades import read_chunks
from dmptorch.io.writing import write_table

HEADER = "cascade,node,time\n"
YEARS = HEADER + "x,a,1990\nx,b,1990\nx,c,1993\ny,b,1998\ny,a,1999\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("cascades")


@pytest.fixture(scope="module")
def read(folder):
    def read(content, *arguments, **options):
        (folder / "c").write_text(content, encoding="utf-8")
        return dt.read_cascades(folder / "c", *arguments, **options)

    return read


def events(cascades):
    rows = cascades.to_frame().dropna(subset="time")
    return {(row.cascade, row.node): row.time for row in rows.itertuples()}


def times(read, cells, **options):
    found = events(read(HEADER + "".join(f'x,{k},"{cell}"\n' for k, cell in enumerate(cells)), **options))
    return [found["x", str(k)] for k in range(len(cells))]


def test_a_calendar_is_shifted_and_censored(read):
    seen = read(YEARS, 5)
    assert events(seen) == {("x", "a"): 0, ("x", "b"): 0, ("x", "c"): 3, ("y", "b"): 0, ("y", "a"): 1}
    assert dataset_of(seen).from_first
    assert dataset_of(seen).events.end.tolist() == [5, 2]
    assert dataset_of(read(YEARS, 5, end=2001)).events.end.tolist() == [5, 4]
    assert dataset_of(read(YEARS, 5, end="none")).events.end.tolist() == [5, 5]
    assert len(read(YEARS, 5, end=1995)) == 1
    assert events(read(YEARS, 5, step="1y")) == events(seen)
    shared = read(YEARS, 20, start=1989)
    assert (events(shared)["y", "b"], dataset_of(shared).from_first, dataset_of(shared).events.end.tolist()) == (
        9,
        False,
        [11, 11],
    )


@pytest.mark.parametrize(
    "content", [HEADER + "x,a,2\ny,a,0", HEADER + "x,a,2\ny,,", "cascade,node,time,earliest\nx,a,2,2"]
)
def test_relative_times_are_kept_and_not_censored(read, content):
    seen = read(content, 9)
    assert (events(seen)["x", "a"], dataset_of(seen).from_first, set(dataset_of(seen).events.end)) == (2, False, {9})
    shifted = read(content, 9, start="first")
    assert (events(shifted)["x", "a"], set(dataset_of(shifted).events.end)) == (0, {9})


def test_repeats_and_late_events_are_counted(read):
    seen = read(HEADER + "x,a,0\nx,b,3\nx,b,1\nx,b,9\nx,1000000000000,4\nx,c,1e15", 4, step=1)
    assert events(seen) == {("x", "a"): 0, ("x", "b"): 1}
    assert "Repeated events left out, keeping each node's earliest: 2." in seen.notes
    assert "Events left out at or past the horizon 4: 2." in seen.notes


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["0", "0.3", "0.7"], {"step": 0.1}, [0, 3, 7]),
        (["0", "1,5"], {"continuous": True, "step": 0.5}, [0, 3]),
        (["0", "30000"], {}, [0, 30]),
        (["0", "30000"], {"horizon": 10}, [0, 6]),
        (["1700000000", "1700050000"], {"step": "6h"}, [0, 2]),
        (["1700000000000", "1700050000000"], {"step": "6h"}, [0, 2]),
        (["2023-03-01", "2024-02-29", "2024-03-01"], {"step": "1y"}, [0, 0, 1]),
        (["2024-01", "2024-03"], {}, [0, 2]),
        (["20240131", "20240202"], {}, [0, 2]),
        (["2024-01-01T12:00+02:00", "2024-01-01T12:00Z"], {"step": "1h"}, [0, 2]),
        (["1/13/2024 9:00 AM", "1/13/2024 3:00 PM"], {"step": "1h"}, [0, 6]),
        (["01/02/2024", "01/03/2024"], {"date_order": "mdy"}, [0, 1]),
        (["01/02/24", "01/03/24"], {"date_order": "dmy", "step": "1d"}, [0, 29]),
    ],
)
def test_clocks(read, cells, options, expected):
    assert times(read, cells, **options) == expected


@given(
    st.lists(st.integers(0, 900), max_size=5),
    st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%Y/%m/%d 00:00", "%d %b %Y", "%B %d, %Y", "%d-%b-%y"]),
)
def test_dates_in_any_spelling(read, days, spelling):
    cells = [(date(2019, 12, 25) + timedelta(day)).strftime(spelling) for day in [0, *days]]
    assert times(read, cells, step="1d") == [0, *days]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("Adoptions\n\nYear;State name;Policy;Note\n0;0;0;\n2,0;1;0;\n\n0;2;1;late\n", {}),
        ("a,b,c\n0,0,0\n0,1,2\n1,2,0", {"columns": {"cascade": "A", "node": "b"}}),
        ("0 0 0\n2 1 0\n0 2 1", {"columns": {"cascade": 3, "node": 2, "time": 1}}),
        ("cascade,0,1,2\n0,0,2,\n1,NA,,0", {}),
        ("node,0,1\n0,0,\n1,2,\n2,,0", {"layout": "wide"}),
        (",0,1,2\n0,0,2,\n1,,,0", {"layout": "wide"}),
        ("0,a\n1,b\n2,c\n\n1,2.0,0,0\n2,0", {}),
        ("0,a\n1,b\n2,c\n\n0,0;1,2;\n2,0;", {}),
        ("0,a\n1,b\n2,c\n\n1;2,0\n0;0,0,1,2", {}),
        ("0 1 2,\n2", {}),
        ("0 0,1 2\n2 0", {}),
        ("0,0 1,2\n2,0", {}),
        ("0 1 2\n2", {"layout": "lines"}),
    ],
)
def test_layouts(read, content, options):
    assert events(read(content, **options)) == {("0", "0"): 0, ("0", "1"): 2, ("1", "2"): 0}


def test_typed_and_packed_files(folder):
    frame = pd.DataFrame({"cascade": 7, "node": ["007", "NA"], "time": pd.to_datetime(["2024-01-31", "2024-02-02"])})
    frame.to_parquet(folder / "c.parquet")
    frame.to_excel(folder / "c.xlsx", index=False, startrow=2, startcol=1)
    (folder / "c.gz").write_bytes(gzip.compress(frame.to_csv(index=False).encode("utf-16")))
    for name in ("c.parquet", "c.xlsx", "c.gz"):
        assert events(dt.read_cascades(folder / name)) == {("7", "007"): 0, ("7", "NA"): 2}
    assert events(next(read_chunks(folder / "c.gz", 5))) == {("7", "007"): 0, ("7", "NA"): 2}
    assert events(dt.Cascades.from_frame(frame, step=timedelta(hours=12))) == {(7, "007"): 0, (7, "NA"): 4}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (HEADER + "x,a,0\n# note\n\nx,b,-1", {}, "line 5: time is -1"),
        (HEADER + "x,a,01/02/2024", {}, "line 2: time is '01/02/2024'; the day or the month.*--date-order"),
        (HEADER + "x,a,13/02/2024\nx,b,02/13/2024", {}, "line 3.*one order"),
        (HEADER + "x,a,2024-01-01\nx,b,2024-13-01", {}, "line 3.*give a date"),
        (HEADER + "x,a,2024-01-01", {"step": 2}, "add a unit"),
        (HEADER + "x,a,2024-01-01", {"end": 5}, "end is 5; give a date"),
        (HEADER + "x,a,0\nx,b,5", {"step": "1d"}, "no known unit"),
        (HEADER + "x,a,0", {"step": "1m"}, "step is '1m'"),
        (HEADER + "x,a,0", {"end": 5}, "use --horizon"),
        (HEADER + "x,a,0", {"horizon": 10**9}, "horizon is 1000000000"),
        (HEADER + "x,a,0\nx,b,1e9", {"step": 1}, "the limit is 10,000"),
        (HEADER + "x,a,0\nx,b,1,5", {}, "line 3: the cell past the header"),
        (HEADER + "x,a,", {}, "it has no time"),
        (HEADER, {}, "no cascades"),
        ("cascade,user,state,time\nx,a,b,0", {}, "--columns node=NAME"),
        ("what,who,at\nx,a,0", {}, "--columns"),
        ("cascade,a,b,c\nx,0,1,2\nTotal,0,1,2", {}, "line 3.*sums"),
        ("0,a\n1,b\n\n0,0,5,1", {}, "line 4: node 5 is not in the list"),
        ("0,a\n1,b\n\n0,0,1,1\n0,0,1", {}, "line 5.*not a cascade"),
    ],
)
def test_bad_files_are_refused(read, content, options, message):
    with pytest.raises(dt.InputError, match=message):
        read(content, **options)


@given(st.sampled_from(["", HEADER, "cascade,a,b,c\n", "0,a\n1,b\n\n"]), st.text('01a,,; \n\n-/."#', max_size=30))
def test_any_text_is_read_or_refused(read, begin, rest):
    try:
        seen = read(begin + rest)
    except dt.InputError:
        return
    assert (
        (dataset_of(seen).events.first >= 0) & (dataset_of(seen).events.first < dataset_of(seen).events.event_end)
    ).all()


@given(arrays(np.int64, (6, 3), elements=st.integers(0, 4)), st.sampled_from([1, 2000, 0.37]))
def test_what_we_write_reads_back_unchanged(folder, matrix, scale):
    options = {"horizon": 4 * scale, "continuous": scale < 1}
    labels = ["=a", "007", "#b"]
    written = dt.Cascades.from_times(matrix * scale, labels=labels, **options)
    write_table(written.to_frame(), folder / "w.csv")
    for seen in (
        dt.read_cascades(folder / "w.csv", nodes=labels, **options),
        *read_chunks(folder / "w.csv", nodes=labels, **options),
    ):
        assert np.array_equal(seen.to_times(), written.to_times())
        assert not dataset_of(seen).from_first


@pytest.mark.parametrize("name", ["c.csv", "c.parquet"])
def test_chunks_add_up_to_the_file(folder, name):
    rng, size = np.random.default_rng(0), 300_000  # more than one block
    frame = pd.DataFrame({"cascade": np.arange(size) // 70, "node": rng.integers(500, size=size)})
    write_table(frame.assign(time=1e9 + frame["cascade"] + rng.integers(5000, size=size)), folder / name)
    whole, parts = dt.read_cascades(folder / name, 30), list(read_chunks(folder / name, 30, rows=70_000))
    assert [len(part) for part in parts] == [1000, 1000, 1000, 1000, 286]
    assert all(part.labels == whole.labels for part in parts)
    joined = dataset_of(whole).events.join([dataset_of(part).events for part in parts])
    assert all(np.array_equal(a, b) for a, b in zip(joined, dataset_of(whole).events, strict=True))


@pytest.mark.parametrize("rows", [1, 100])
def test_chunks_need_grouped_rows(folder, rows):
    (folder / "c").write_text(HEADER + "x,a,0\ny,a,0\nx,b,1\n")
    with pytest.raises(dt.InputError, match=r"line 4.*sort by cascade"):
        next(read_chunks(folder / "c", 5, rows))


def test_flags(folder):
    (folder / "c").write_text("a,b,c\nx,u,01/02/2024\nx,v,03/02/2024\n")
    parser = ArgumentParser()
    parser.set_defaults(horizon=20)
    cascade_flags.add(parser)
    table_flags.add(parser)
    line = "--columns cascade=a,node=b --date-order dmy --step 12h --start 2024-01-31 --end 2024-02-04"
    seen = cascade_flags.read(folder / "c", parser.parse_args(line.split()), False)
    assert (events(seen), dataset_of(seen).events.end.tolist()) == ({("x", "u"): 2, ("x", "v"): 6}, [9])


@pytest.mark.parametrize(
    ("name", "options", "counts"),
    [
        ("spid/adoptions.csv", {}, (728, 17_835, 50)),
        ("spid/adoptions.csv", {"horizon": 20}, (728, 13_970, 50)),
        ("christianity/cascades.txt", {}, (589, 15_327, 1651)),
        ("netrate/cascades.txt", {"horizon": 10, "continuous": True}, (1001, 32_476, 1024)),
        ("netinf/example-cascades.txt", {}, (54, 406, 32)),
    ],
)
def test_public_data(data, name, options, counts):
    seen = dt.read_cascades(data / "cascades" / name, **options)
    assert (len(seen), seen.num_events, seen.num_nodes) == counts
