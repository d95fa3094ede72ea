"""Cascades as people's tools write them: row names, missing values, panels, one outbreak, and calendars."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dmptorch as dt
from dmptorch.data.cascades import dataset_of
from dmptorch.io import text as text_module

HEADER = "cascade,node,time\n"
PANEL = "policy,state,year,{}\np,a,1990,1\np,b,1990,0\np,b,1991,0\np,b,1992,1\np,c,1990,0\np,c,1992,0\n"
YEARLY = "state,year,{}\na,1990,{yes}\na,1991,{yes}\nb,1990,{no}\nb,1991,{yes}\nc,1990,{no}\nc,1991,{no}\n"
WIDE = {"layout": "wide"}
SPACED = "".join(f"11 {t},12 {t + 10},13 {t + 20}\n" for t in range(1000, 9000, 1000))
BERLIN = pd.date_range("2024-03-29", periods=5, tz="Europe/Berlin")


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "c").write_text(content, encoding="utf-8")
        return tmp_path / "c"

    return write


def events(cascades):
    rows = cascades.to_frame().dropna(subset=["node", "time"])
    return " ".join(f"{node}@{time:g}" for node, time in zip(rows["node"], rows["time"], strict=True))


@pytest.mark.parametrize(
    ("text", "options", "expected", "note"),
    [
        ('"cascade" "node" "time"\n"1" "x" "a" 0\n"2" "x" "b" 1\n', {}, "a@0 b@1", "row names"),
        (",node,time\n0,a,0\n1,b,1\n", {}, "a@0 b@1", "one cascade"),
        ("Unnamed: 0,node,time\n0,a,0\n1,b,1\n", {}, "a@0 b@1", "one cascade"),
        ('"","cascade","a","b","c"\n"1","x",0,NA,2\n', {}, "a@0 c@2", "row names"),
        ("# cascade,node,time\n1,a,0\n1,b,2\n", {}, "a@0 b@2", "1 comment line"),
        (HEADER + "#x,a,0\n# note\n#x,b,2\n", {}, "a@0 b@2", "2 lines with # or % in front as data"),
        (PANEL.format("adopted"), {}, "a@0 b@2", "not active"),
        (PANEL.format("law"), {"columns": {"active": "law"}}, "a@0 b@2", "not active"),
        (PANEL.format("adopted"), {"columns": {"active": "none"}}, "a@0 b@0 c@0", "Ignored column 'adopted'"),
        ("node,time,state\na,0,I\na,1,R\nb,0,S\nb,1,I\n", {}, "a@0 b@1", "not active"),
        (HEADER + "x,a,13.1.2020\nx,b,1.1.1900\nx,c,15.1.2020\n", {"never": "1900-01-01"}, "a@0 c@2", "without a time"),
        ("node,day,infected\na,0,TRUE\nb,3,TRUE\nc,9,FALSE\n", {}, "a@0 b@3", "not active"),
        (HEADER + "x,a,1\nx,b,NA\nx,c,4\nx,d,\n", {}, "a@0 c@3", "without a time, whose node counts as never active"),
        (HEADER + "x,a,0\ny,NA,NA\n", {}, "a@0", "without events ('y')"),
        (HEADER + "x,1.0,0\nx,2.0,1\ny,,\n", {}, "1@0 2@1", ""),
        ("cascade,a,b,c\n0,3,4,-1\n1,-1,5,7\n", {"never": "-1"}, "a@0 b@1 b@0 c@2", ""),
        (HEADER + "x,a,-1\nx,b,2\n", {"never": "none"}, "a@0 b@3", ""),
        (HEADER + "x,a,-1\nx,b,2\n", {"start": "first"}, "a@0 b@3", "may be a code"),
        ("cascade,a,b,c,memo\nx,0,1,,seen\ny,,0,2,\n", {}, "a@0 b@1 b@0 c@2", "'memo'"),
        ("node,date,age\na,2020-01-01,7\nb,2020-01-03,9\nc,2020-01-04,7\n", {}, "a@0 b@2 c@3", "one cascade"),
        ("id,date_onset,sex,ward\n1,2020-01-01,f,A\n2,2020-01-03,m,B\n", {}, "1@0 2@2", "'sex', 'ward'"),
        ("disease,node,time\nflu,a,5\nflu,b,6\ncold,a,7\ncold,b,9\n", {}, "a@0 b@1 a@0 b@2", "'disease'"),
        ("node,t_infected,t_recovered\na,0,3\nb,0,4\nc,1,3\n", {}, "a@0 b@0 c@1", "one cascade"),
        ("ward,node,time\nA,a,5\nB,b,6\n", {"columns": {"cascade": "none"}}, "a@0 b@1", "one cascade"),
        ("event,node,time\n0,a,0\n0,b,1\n1,a,0\n1,d,2\n", {}, "a@0 b@1 a@0 d@2", "the cascade from 'event'"),
        ("event,node,time\n1,a,5\n2,a,7\n2,b,8\n3,b,9\n", {}, "a@0 a@0 b@1 b@0", "the cascade from 'event'"),
        ("source,node,time\na,a,0\na,b,1\nb,b,0\nb,a,2\n", {}, "a@0 b@1 b@0 a@2", "the cascade from 'source'"),
        ("event,node,time\n1,a,0\n1,b,3\n0,c,10\n0,d,10\n", {}, "a@0 b@3", "not active"),
        ("cascade,node,time,status\nx,a,0,0\nx,b,3,1\ny,b,0,0\ny,a,1,1\n", {}, "a@0 b@3 b@0 a@1", "active=status"),
        ("node,time,event\na,0,1\nb,3,1\nc,10,0\nd,10,0\n", {}, "a@0 b@3", "not active"),
        ("cascade,user,time,status\nx,a,0,0\nx,b,3,1\nx,c,4,0\n", {}, "a@0 b@3 c@4", "active=status"),
        ("node,time,infected\na,0,1\nb,2,0\nc,4,1\nd,5,0\n", {}, "a@0 c@4", "not active"),
        ("strain,node,time\nx,a,0\nx,b,1\ny,d,5\ny,c,7\n", {"start": "first"}, "a@0 b@1 d@0 c@2", "cascade=none"),
        (",,node,time\nx,0,a,10\nx,1,b,11\ny,2,c,50\ny,3,d,53\n", {}, "a@0 b@1 c@0 d@3", "cascade from column 1"),
        (",node,time\n0,a,10\n1,b,11\n0,c,12\n", {}, "a@0 b@1 c@2", "one cascade"),
        (YEARLY.format("adopted", yes="\uff11", no="-"), {}, "a@0 b@1", "not active"),
        (YEARLY.format("adopted", yes="x", no=""), {}, "a@0 b@1", "not active"),
        ("cascade node time\n#x a 0\n#y b 0\n", {}, "a@0 b@0", "as data"),
        ("ann,bob,cy\n0,1,3\n4,0,2\n2,4,0\n", WIDE, "ann@0 bob@1 cy@3 bob@0 cy@2 ann@4 cy@0 ann@2 bob@4", "Every"),
        ("a,b\n0,1\n,0\n", WIDE, "a@0 b@1 b@0", "Every column is a node"),
        ("a,b\n7,8\n9,6\n", WIDE | {"columns": {"cascade": "none"}}, "a@0 b@1 b@0 a@3", "numbered from 0"),
        ("sim,a,b\n1,0,1\n2,2,0\n", WIDE, "a@0 b@1 b@0 a@2", "'sim' names the cascades"),
        (",a,b\n2020-01-05,0,1\n2020-03-12,2,0\n", WIDE, "a@0 b@1 b@0 a@2", ""),
        ("1 2 1990,3 1991\n2 3 1995,\n", {}, "1@0 2@1 3@2 2@0 3@1", "one step before"),
        ("1 2 5000 3 5060\n", {"layout": "lines", "step": 1000, "start": 0}, "1@0 2@5 3@5", "put at 0"),
    ],
)
def test_conventions(file, text, options, expected, note):
    seen = dt.read_cascades(file(text), **options)
    assert events(seen) == expected
    assert note in " ".join(seen.notes)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SPACED.rstrip() + ",1", {}, "line 8.*not a cascade"),
        (SPACED.rstrip()[:-2], {}, "line 8: the last time, 80, is the only one out of order"),
        (SPACED + "1", {}, "line 9: only this last line"),
        (HEADER + "".join(f"x,{k},{1990 + k}\n" for k in range(7))[:-2], {}, "line 8: time is 199, shorter"),
        (HEADER + "x,a,0\nx,b", {}, "line 3: the file ends before this row's time"),
        (PANEL.format("law"), {}, "--columns active=law"),
        ("region,week,cases\na,1,0\na,2,4\nb,1,0\nb,2,1\n", {}, "table of counts"),
        ("region,week,cases\na,1,3\na,2,4\nb,1,2\nb,2,1\n", {}, "table of counts"),
        ("state,1990,1991,1992\na,1,3,4\nb,0,1,1\n", {}, "columns for times"),
        ("cascade,a,b,c\nx,1,1,1\ny,0,1,1\n", {}, "counts or flags"),
        (HEADER + "x,a,2020-01-01\nx,b,31.12.9999\nx,c,2020-01-05\n", {}, "line 3.*--never=9999-12-31"),
        (HEADER + "x,a,2019.11\nx,b,2019.12\nx,c,2020.01\n", {}, "a year and a month; write those as 2019-11"),
        ("1,10 2,11\n1,20 2,21\n1,30 2,31 1", {}, "line 3.*not a cascade"),
        ("week,a,b,c\n1,0,0,0\n2,0,2,0\n3,0,5,1\n", {"layout": "wide"}, "cells are counts"),
        ("cascade,a,b,c,d\nx,1,0,0,1\ny,0,0,1,0\n", {}, "counts or flags.*--never=0"),
        ("cascade,a,b,c\n0,3,4,-1\n1,-1,5,7\n", {}, "line 2: time is -1, which may be a code.*--never=-1"),
        ("cascade,a,b,c\nx,0,4,999\ny,999,0,7\n", {}, "time is 999, which may be a code"),
        ("policy,a,b,c\nx,1990,0,1992\ny,1995,1991,1993\n", {}, "time is 0, which may be a code"),
        ("ward,node,time\nA,a,5\nB,b,6\nA,c,7\n", {}, "--columns cascade=NAME.*one cascade"),
        ("cascade,node,weight\nx,a,1\nx,b,2\n", {}, "needs one for the time"),
        (HEADER + "1,a,0\n2,a,0\nNA,b,1\n", {}, "line 4: cascade is 'NA'"),
        (HEADER + "x,1,0\nx,2,0\nx,NA,1\n", {}, "line 4: node is 'NA'"),
        (HEADER + "x,a,202051\nx,b,202052\nx,c,202101\n", {}, "a year and a week; write those as 2020-W51"),
        (HEADER + "x,a,2021-W01\nx,b,2021-W53\n", {}, "line 3.*give a date"),
        ("cascade,node,time,status\nx,a,0,1\nx,b,1,0\nx,c,4,1\n", {}, "may mark the events.*active=status"),
        ("cascade,node,time,active\nx,a,0,0\nx,b,3,1\nx,c,4,0\n", {}, "may mark the events.*active=none"),
        (YEARLY.format("law", yes=2, no=1) + "d,1990,1\n", {"columns": {"cascade": "none"}}, "as a panel does"),
        (YEARLY.format("susceptible", yes=0, no=1), {"columns": {"cascade": "none"}}, "write it as 1 for active"),
        ("a,b\n2020-01-01,2020-01-02\n2020-02-02,2020-02-01\n", WIDE, "cascade=a .* or cascade=none"),
        (",a,b,c\n2020-01-05,1,0,0\n2020-01-12,4,2,0\n2020-01-19,9,5,1\n", WIDE, "each date.*counts.*cascade=1"),
        ("Woche,a,b\n1,1,0\n2,4,2\n", WIDE, "each 'Woche'.*counts"),
        (HEADER + "x,a,2019364\nx,b,2019365\nx,c,2020001\n", {}, "a year and a day"),
        (HEADER + "x,a,20193\nx,b,20194\nx,c,20201\n", {}, "a year and a quarter; write those as 2019-Q3"),
        (HEADER + "x,a,2009-10\nx,b,2010-11\nx,c,2011-12\n", {}, "line 2.*season.*--date-order"),
        (HEADER + "x,a,2020-01-01 10:00/2020-01-07 10:00\n", {}, "line 2.*give a date"),
        (HEADER + "x,a,2020-01-01 - 2020-01-07\nx,b,2020-01-09\n", {"step": "1d"}, "cannot start the clock"),
        (HEADER + "x,a,15-24 May 2021\n", {}, "line 2.*give a date"),
        (HEADER + "x,a,1\nx,b,-1\nx,c,-77\nx,d,4\n", {"never": -1}, "line 4: time is -77, which may be a code"),
        (HEADER + "x,a,1990\nx,b,1993\nx,c,9999\n", {}, "line 4.*--never=9999"),
        (HEADER + "x,a,0\nx,b,2\nx,c,2147483647\n", {}, "line 4.*--never=2147483647"),
        (HEADER + "x,a,2020-01-11\nx,b,2020-01-15\nx,c,2020-01-1", {}, "line 4.*cut off"),
        (HEADER + "x,a,1700000000\nx,b,1700000060\nx,c,17000", {}, "line 4.*cut off"),
        ('[{"cascade": 1, "node": "a", "time": 0}]', {}, "is JSON"),
    ],
)
def test_doubtful_files_are_refused(file, text, options, message):
    with pytest.raises(dt.InputError, match=message):
        dt.read_cascades(file(text), **options)


@pytest.mark.parametrize(
    "times", [["1/13/2020"] * 5 + ["2/1/2020"], ["0.25"] * 5 + ["0.5"], ["2020-01-01 10:00"] * 2 + ["2020-01-02"]]
)
def test_a_shorter_last_time_need_not_be_cut_off(file, times):
    text = HEADER + "\n".join(f"x,{node},{time}" for node, time in enumerate(times))
    assert events(dt.read_cascades(file(text))) == events(dt.read_cascades(file(text + "\n")))


def test_an_index_may_hold_a_role():
    frame = pd.DataFrame({"cascade": list("xxyy"), "node": list("abcd"), "time": [10, 11, 50, 53]})
    stacked = pd.concat({name: rows[["node", "time"]] for name, rows in frame.groupby("cascade")})
    beside = frame.set_axis(pd.Index(list("ppqq"), name="date"))
    for table in (frame.set_index("cascade"), frame.set_index(["cascade", "node"]), stacked, beside):
        columns = list(table.columns)
        assert events(dt.Cascades.from_frame(table)) == "a@0 b@1 c@0 d@3"
        assert list(table.columns) == columns


def test_a_panel_keeps_its_silent_nodes_and_its_last_year():
    frame = pd.DataFrame({"state": list("aabb"), "year": [1990, 1995] * 2, "adopted": [True, True, False, False]})
    seen = dt.Cascades.from_frame(frame, 10)
    assert (events(seen), seen.labels, dataset_of(seen).events.end.tolist()) == ("a@0", ("a", "b"), [6])


def test_the_size_of_a_block_changes_nothing(file, monkeypatch):
    rows = [
        f'#t{k // 3},"n\n{k % 3}",{k % 3}\n# a, "b\n' if k % 2 else f"#t{k // 3},n{k % 3},{k % 3}\n" for k in range(30)
    ]
    path = file(HEADER + "".join(rows))
    whole = dt.read_cascades(path)
    monkeypatch.setattr(text_module, "BLOCK", 37)
    in_blocks = dt.read_cascades(path)
    assert (whole.num_events, events(in_blocks), in_blocks.notes) == (30, events(whole), whole.notes)
    with pytest.raises(dt.InputError, match="line 62: time is 'soon'"):
        dt.read_cascades(file(HEADER + "".join(rows) + "x,a,soon\n"))


def test_formulas_and_merged_cells(tmp_path):
    def workbook(rows, *merged):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for area in merged:
            book.active.merge_cells(area)
        book.save(tmp_path / "c.xlsx")
        return tmp_path / "c.xlsx"

    header = ["cascade", "node", "time"]
    merged = workbook([["Cases"], header, ["x", "a", 0], [None, "b", 2], [None, "c"]], "A1:C1", "A3:A5", "C4:C5")
    assert events(dt.read_cascades(merged)) == "a@0 b@2 c@2"
    assert events(dt.read_cascades(workbook([[*header, "later"], ["x", "a", 0, "=C2+1"]]))) == "a@0"
    for row in (["x", "a", "=1+1"], ["x", '="a"', 0]):
        with pytest.raises(dt.InputError, match=r"line 2: .* is '#FORMULA WITHOUT A VALUE'; open the workbook"):
            dt.read_cascades(workbook([header, row]))


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        (BERLIN, {}, [0, 1, 2, 3, 4]),
        (BERLIN.astype(str), {"step": "1d", "start": "2024-03-28"}, [1, 2, 3, 4, 5]),
        (BERLIN[1:4], {"step": "1h"}, [0, 24, 47]),
        (BERLIN[:1], {"step": "1h", "start": "2024-03-28 22:00"}, [2]),
        (pd.date_range("2024-10-26", periods=3, tz="UTC").tz_convert("Europe/Berlin"), {"step": "1d"}, [0, 1, 2]),
        (pd.date_range("2024-02-01", periods=4, freq="MS", tz="Asia/Tokyo"), {}, [0, 1, 2, 3]),
        (["2024-01-02 08:00+09:00", "2024-01-01 20:00-08:00"], {"step": "1d"}, [0, 1]),
        (["2024-01-31", "2024-02-29", "2024-03-31", "2024-04-30"], {}, [0, 1, 2, 3]),
        (["2024-01-30", "2024-02-28", "2024-02-29", "2024-03-29", "2024-03-30"], {"step": "1mo"}, [0, 0, 1, 1, 2]),
        (["2020-02-29", "2021-02-28"], {"step": "1y"}, [0, 1]),
        ([201911, 201912, 202001], {"start": 201910}, [1, 2, 3]),
        (["20240131235900", "20240201000100"], {"step": "1min"}, [0, 2]),
        (["2024-01-31 12:00 UTC", "2024-01-31 18:00 UTC+01:00", "2024-01-31 12:00 GMT-3"], {"step": "1h"}, [0, 5, 3]),
        (["Wed Jan 31 2024 12:00:00 GMT+0100 (CET)", "Wed Jan 31 2024 12:00:00 GMT+0000"], {"step": "1h"}, [0, 1]),
        ([f"2024-01-31T12:00:00.{k}00Z" for k in range(8)], {"step": "100ms"}, list(range(8))),
        (1.7e9 + np.arange(8) / 10, {"step": 0.1}, list(range(8))),
        (np.arange(10, dtype=np.float32) / 10, {"step": 0.1}, list(range(10))),
        ((np.arange(10, dtype=np.float32) / 10).astype(float), {"step": 0.1}, list(range(10))),
        (["2020-W52", "2020-W53", "2021-W01"], {}, [0, 1, 2]),
        (pd.period_range("2020-01-01", periods=3, freq="W").astype(str), {}, [0, 1, 2]),
        (["2020-01-01 09:15", "2020-01-02", "2020-01-02 23:59"], {"step": "1d"}, [0, 1, 1]),
        (["14feb2022", "15FEB2022:08:00:00", "2022 - 02 - 17"], {"step": "1d"}, [0, 1, 3]),
        (["25.12.2019 - 31.12.2019", "01.01.2020 - 07.01.2020"], {}, [0, 1]),
        ([2020013122, 2020013123, 2020020100], {"step": "1h"}, [0, 1, 2]),
        (["2009-10", "2010-11"], {"date_order": "ymd"}, [0, 13]),
        ([19351, 19353, 19362], {}, [0, 2, 11]),
        (["2020Q4", "2021-Q2"], {}, [0, 2]),
        (pd.period_range("2020-12-01", periods=3, freq="W"), {}, [0, 1, 2]),
    ],
)
def test_calendars(times, options, expected):
    frame = pd.DataFrame({"node": range(len(times)), "time": times})
    assert dt.Cascades.from_frame(frame, **options).to_times().tolist() == [expected]


def test_parts_share_the_local_calendar(tmp_path):
    london = pd.to_datetime(["2024-01-01", "2024-01-03", "2024-03-30", "2024-04-02"]).tz_localize("Europe/London")
    pd.DataFrame({"cascade": [1, 1, 2, 2], "node": list("abab"), "time": london}).to_csv(tmp_path / "c", index=False)
    assert [events(part) for part in dt.read_chunks(tmp_path / "c", 9, rows=1)] == ["a@0 b@2", "a@0 b@3"]


@pytest.mark.parametrize(
    ("times", "step"), [(BERLIN, "1d"), (pd.date_range("2024-01-31", periods=5, freq="ME"), "1mo")]
)
def test_households_follow_the_calendar(times, step):
    people = pd.DataFrame({"house": 1, "time": [*times[:4], None], "end": times[4]})
    assert dt.read_households(people, "house", step=step).cascades.to_times().tolist() == [[0, 1, 2, 3, 5]]


def test_contacts_and_tests_follow_the_calendar():
    contacts = dt.read_contacts(pd.DataFrame({"t": BERLIN, "i": "a", "j": "b"}), "1d")
    assert contacts.to_dense(7)[0].tolist() == [1, 1, 1, 1, 1, 0]
    seen = dt.Cascades.from_frame(pd.DataFrame({"node": list("ab"), "time": BERLIN[[0, 4]]}))
    tested = seen.with_tests(pd.DataFrame({"node": "c", "time": BERLIN, "result": "negative"}))
    assert tested.tests["time"].tolist() == [0, 1, 2, 3, 4]
    dropped = tested.align(dt.Graph.from_edges([("a", "b")]), drop_unknown=True)
    assert "left out 0 events and 5 tests of 1 nodes" in dropped.notes[-1]
