"""Line lists, tests, stays, contacts and covariates, with the faults that real ones have."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dmptorch as dt
from dmptorch.cli import table_flags
from dmptorch.io import cascades as cascade_files
from dmptorch.io.contacts import CONTACTS
from dmptorch.io.covariates import read_by_label
from dmptorch.io.lab_tests import TESTS
from dmptorch.io.line_list import PEOPLE
from dmptorch.io.records import EVENTS
from dmptorch.io.stays import STAYS

CHAIN = dt.Graph.from_edges([("ann", "bo"), ("bo", "cy")])


@pytest.fixture
def file(tmp_path):
    def write(text):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        path.write_text(text, encoding="utf-8")
        return path

    return write


def bounds(seen):
    """Each node's earliest and latest step."""
    rows = seen.to_frame().set_index("node")
    return {node: (row.get("earliest", row["time"]), row["time"]) for node, row in rows.iterrows()}


def swabs(*rows):
    return pd.DataFrame([(*row, "positive") for row in rows], columns=["node", "time", "result"])


def meetings(contacts):
    dense = contacts.to_dense(12, start=-1)
    return {edge: row.long().tolist()[:6] for edge, row in zip(contacts.graph.edges, dense, strict=True)}


@pytest.mark.parametrize(
    ("first", "period", "expected"),
    [
        ("2023-03-01", "2023-03-04 to 2023-03-06", (3, 5)),
        ("27.02.2023", "01.03.2023\u201303.03.2023", (2, 4)),
        ("2023-03-01", "2023-W10", (5, 11)),
        ("2023-01-30", "Feb 2023", (2, 29)),
        ("10", "12-15", (2, 5)),
        ("10", "10-15", (1, 5)),
        ("10", "38-50", (28, 35)),
    ],
)
def test_a_period_of_onset_is_an_interval(file, first, period, expected):
    study = dt.read_households(file(f"home,onset\nA,{first}\nA,{period}\n"), horizon=35)
    assert bounds(study.cascades) == {"A:1": (0, 0), "A:2": expected}


def test_a_period_is_an_interval_among_cascades_too(file):
    seen = dt.read_cascades(file("node,time\na,0\nb,2-4\nc,6\n"))
    assert bounds(seen) == {"a": (0, 0), "b": (2, 4), "c": (6, 6)}


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("A,3-5\nA,8\n", {}, "line 2: .* starts its group's clock"),
        ("A,3\nA,9-5\n", {}, "line 3: .* must begin with its earlier end"),
        ("A,3\nA,-9\nA,-2\n", {"missing": -9}, "line 4: onset is -2; a time cannot be negative"),
        ("A,3\nA,99\nA,88\nA,88\nA,5\n", {"missing": 99}, "line 4: onset is 88, which may be a code"),
        ("A,0\nA,0\nA,0\nA,12\nB,0\nB,0\nB,30\n", {}, "onset is 0, which may be a code for never"),
        ("A,2\nA,99\nA,5\nA,88\nB,1\n", {}, "onset is 99, which may be a code"),
        ("A,0\nA,0\nA,17\nA,19\nB,0\nB,21\nB,\n", {}, "onset is 0, which may be a code"),
        ("A,3\nA,5\nunknown,4\n", {}, "line 4: home is 'unknown'; name the group"),
        ("A,3\nA,5\n", {"missing": {"age": 9}}, "missing names 'age', which is no column"),
        ("A,3\nA,5\nTotal,8\n", {}, "line 4 begins with 'Total'"),
        ("A,3\nA,5\n", {"step": "1d"}, "no known unit"),
    ],
)
def test_doubtful_line_lists_are_refused(file, rows, options, message):
    with pytest.raises(dt.InputError, match=message):
        dt.read_households(file("home,onset\n" + rows), **options)


def test_missing_codes_belong_to_their_columns(file):
    path = file("home,onset,vaccinated,age\n0,4,0,99\n0,0,1,7\n0,-7,0,-7\n99,6,1,0\n99,8,0,30\n")
    study = dt.read_households(path, missing=[0, -7], horizon=5)
    assert study.cascades.to_times().tolist() == [[0, 5, 5, 0, 2]]
    assert study.people[["vaccinated", "age"]].fillna(-1).to_numpy().T.tolist() == [[0, 1, 0, 1, 0], [99, 7, -1, 0, 30]]
    by_column = dt.read_households(path, missing={"onset": [0, -7], "age": 99})
    assert by_column.people["age"].fillna(-1).tolist() == [-1, 7, -7, 0, 30]
    assert dt.read_households(file("home,onset\nA,-3\nA,2\n"), missing="none").cascades.to_times().tolist() == [[0, 5]]


def test_people_who_stay_well_are_no_events(file):
    assert dt.read_households(file("home,onset,end\nA,1,3\nA,,3\nB,2,9\nB,4,9\n")).cascades.num_events == 3


def test_a_columns_name_may_give_the_unit_of_its_numbers(file):
    assert dt.read_cascades(file("node,time (hours)\na,0\nb,50\n"), step="1d").to_times().tolist() == [[0, 2]]
    assert meetings(dt.read_contacts(file("day,i,j\n7,a,b\n15,a,b\n"), "1w"))["a", "b"] == [0, 1, 1, 0, 0, 0]
    with pytest.raises(dt.InputError, match="finer than the times in 'day'"):
        dt.read_contacts(file("day,i,j\n7,a,b\n15,a,b\n"), "1h")
    with pytest.raises(dt.InputError, match="no known unit"):
        dt.read_contacts(file("t,i,j\n7,a,b\n15,a,b\n"), "1d")


@pytest.mark.parametrize(
    ("text", "rents"),
    [
        ("node;size;rent\na;2,5;1.400\nb;3;850\n", [1400, 850]),
        ("node;size;rent\na;2.5;1.400\nb;3;850\n", [1.4, 850]),
        ('node,rent\na,"1,400"\nb,850\n', [1400, 850]),
        ("node;rent\na;1.400\nb;850\n", ["1.400", "850"]),
    ],
)
def test_the_table_shows_which_mark_is_one_of_thousands(file, text, rents):
    table, notes = read_by_label(file(text), "nodes", "nodes")
    assert table["rent"].tolist() == rents
    assert "rent" in " ".join(notes)


def test_a_regression_refuses_numbers_that_were_left_as_text():
    people = pd.DataFrame({"rent": ["1,400", "2,100", "850"]}, index=CHAIN.labels)
    with pytest.raises(dt.InputError, match="holds numbers as text"):
        dt.SI(CHAIN, dt.Regression("target_rent", nodes=people))


def test_numbers_in_tests_and_stays_may_be_on_the_studys_clock(file):
    seen = dt.read_households(file("home,node,onset\nA,a,2\nA,b,\nB,c,30\nB,d,\n"), horizon=9).cascades
    tested = seen.with_tests(swabs(("b", 5), ("d", 32)))
    assert tested.tests["time"].tolist() == [3, 2]
    assert seen.with_tests(tested.tests).tests["time"].tolist() == [3, 2]
    assert seen.with_tests(swabs(("b", 3), ("d", 2))).tests["time"].tolist() == [3, 2]
    assert seen.with_stays(pd.DataFrame({"node": ["d"], "enter": 31, "leave": 34})).stays["leave"].tolist() == [4]
    with pytest.raises(dt.InputError, match=r"may be steps, or be on the clock.*in_steps"):
        seen.with_tests(swabs(("b", 5)))
    assert [seen.with_tests(swabs(("b", 5)), in_steps=own).tests["time"][0] for own in (True, False)] == [5, 3]


def test_tests_take_the_date_order_and_the_months_of_their_cascades(file):
    path = file("node,date\na,20/01/2023\nb,25/04/2023\n")
    for step, expected in (("1d", 12), ("1mo", 0)):
        seen = dt.read_cascades(path, step=step).with_tests(swabs(("b", "01/02/2023")))
        assert seen.tests["time"].tolist() == [expected]


def test_results_are_words_for_yes_and_no_or_else_states(file):
    def results(*cells, **options):
        rows = "".join(f"a,{time},{cell}\n" for time, cell in enumerate(cells))
        return dt.Cascades.from_tests(file("id,day,result\n" + rows), **options).tests["result"].tolist()

    assert results("Y", "N", "non-reactive", "+") == ["positive", "negative", "negative", "positive"]
    assert results("S", "N", "pos") == ["S", "N", "positive"]
    assert results("Detected", "Not detected", "R") == ["positive", "negative", "R"]
    for cells in (("positive", "-", "negative"), ("1", "2")):
        with pytest.raises(dt.InputError, match=r"line 3: .* give positive, negative"):
            results(*cells)
    assert results("pos", "pending", missing="pending") == ["positive"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("t,i,j\n1,a,b\n1,b,a\n2,a,b\n2,a,b\n2,b,a\n", [0, 1, 2, 0, 0, 0]),
        ("from,to,start,end\na,b,1,3\nb,a,5,5\n", [0, 1, 1, 1, 0, 1]),
        ("start,end,from,to\n1,3,a,b\n2,5,b,a\n", [0, 1, 1, 1, 1, 1]),
        ("t,i,j,source\n1,a,b,diary\n2,a,b,badge\n", [0, 1, 1, 0, 0, 0]),
        ("# SRC DST UNIXTS\n# two rows\na b 1\na b 2\n", [0, 1, 1, 0, 0, 0]),
        ("time,from,to,count\n1,a,b,4\n1,b,a,3\n2,a,b,0\n", [0, 4, 0, 0, 0, 0]),
        ("time,from,to\n1,a,b\n2,a,unknown\n3,?,b\n4,,a\n", [0, 1, 0, 0, 0, 0]),
    ],
)
def test_contacts_are_counted_once_in_each_of_their_steps(file, text, expected):
    assert meetings(dt.read_contacts(file(text))) == {("a", "b"): expected, ("b", "a"): expected}


@pytest.mark.parametrize("read", [dt.read_graph, dt.read_contacts])
def test_a_label_that_may_be_nobody_is_asked_about_if_it_is_a_hub(file, read):
    def labels(*arguments, **options):
        found = read(*arguments, **options)
        return getattr(found, "graph", found).labels

    path = file("time,from,to\n1,NA,ann\n2,bo,NA\n3,NA,cy\n4,ann,bo\n")
    with pytest.raises(dt.InputError, match="line 2: NA is the most frequent label"):
        read(path)
    assert labels(path, missing="NA") == ("ann", "bo", "cy")
    assert labels(path, missing="none") == ("NA", "ann", "bo", "cy")
    assert labels(file("time,from,to\n1,1.0,2\n2,2.0,NA\n3,3.0,1\n")) == ("1", "2", "3")
    assert "'Ann', 'ann'" in " ".join(read(file("time,from,to\n1,Ann,bo\n2,bo,ann\n")).notes)


def test_a_series_is_matched_by_its_labels():
    by_node = pd.Series({"cy": 0.3, "ann": 0.1, "bo": 0.2})
    by_edge = pd.Series({("cy", "bo"): 0.4, ("ann", "bo"): 0.1, ("bo", "ann"): 0.3, ("bo", "cy"): 0.2})
    model = dt.SIR(CHAIN, by_edge, recovery=by_node, background=by_node)
    assert model.alpha.tolist() == pytest.approx([0.1, 0.2, 0.3, 0.4])
    assert model.recovery.tolist() == model.background.tolist() == pytest.approx([0.1, 0.2, 0.3])
    assert (model(by_node, 3) == model([0.1, 0.2, 0.3], 3)).all()
    assert (dt.simulate(model, 9, initial=(by_node == 0.1) * 1.0).to_times()[:, 0] == 0).all()
    assert dt.SI(CHAIN, pd.Series([0.1, 0.2, 0.3, 0.4])).alpha.tolist() == model.alpha.tolist()

    seen = dt.Cascades.from_times(pd.DataFrame({"cy": [2, 3], "bo": 1, "ann": 0}), 5).align(CHAIN)
    assert seen.to_times().tolist() == [[0, 1, 2], [0, 1, 3]]
    assert seen.truncate(pd.Series({1: 5, 0: 2})).num_events == 5
    matrix = pd.DataFrame({"b": [1, 0], "a": [0, 0]}, index=["a", "b"])
    assert dt.Graph.from_scipy(matrix).edges == [("a", "b")]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: dt.SI(CHAIN, background=pd.Series({"ann": 0.1, "bo": 0.1, "x": 0.1})), "no value for the node 'cy'"),
        (lambda: dt.SI(CHAIN, pd.Series(0.1, [3, 1, 2, 0])), "which are no edges"),
        (lambda: dt.DelayedSI(CHAIN, profile=pd.Series({"late": 1, "soon": 2})), "is taken in order"),
        (lambda: dt.Regression("target_x", nodes=pd.DataFrame({"id": [2, 5, 9], "x": 1})), "column 'id' could name"),
    ],
)
def test_labels_that_do_not_fit_are_refused(ask, message):
    with pytest.raises(dt.InputError, match=message):
        ask()


@pytest.mark.parametrize(
    "text", [",age\na,4\nb,5\n", ",age,bmi\na,4,20.5\nb,5,21.5\n", "id,state,name,age\na,TX,x,4\nb,CA,y,5\n"]
)
def test_covariates_go_by_their_row_names_or_their_id(file, text):
    assert read_by_label(file(text), "nodes", "nodes")[0]["age"].to_dict() == {"a": 4, "b": 5}


def test_a_name_that_describes_a_row_is_not_taken_for_its_nodes(file):
    for header in ("node1,node2,source", "from_farm,to_farm,origin"):
        assert dt.read_graph(file(f"{header}\na,b,x\nb,c,y\n"), directed=True).edges == [("a", "b"), ("b", "c")]
    for header in ("user_id,friend_id,source", "id,contact_id,setting"):
        with pytest.raises(dt.InputError, match="columns 1 and 2 look like nodes"):
            dt.read_graph(file(f"{header}\n1,2,x\n2,3,y\n"))
    assert dt.Cascades.from_tests(file("site,patient_id,day,result\nnose,p,1,pos\n")).labels == ("p",)
    with pytest.raises(dt.InputError, match="'status' may say who was infected"):
        dt.read_households(file("home,onset,status\nA,0,1\nA,14,0\nA,3,1\n"))


def test_the_column_of_nodes_is_found_by_its_name_or_else_is_the_first(file):
    table, _ = read_by_label(file("record,age,patient_id\n1,30,3\n2,40,1\n3,50,2\n"), "nodes", "nodes")
    assert table["age"].to_dict() == {"3": 30, "1": 40, "2": 50}
    table, notes = read_by_label(file("nr,who,age\n1,3,30\n2,1,40\n3,2,50\n"), "nodes", "nodes")
    assert notes == ["Read the node from 'nr'; columns= changes that."]
    with pytest.raises(dt.InputError, match="its column 'who' could name the nodes"):
        dt.Regression("target_age", nodes=table)


@pytest.mark.parametrize(
    "formula",
    [
        "*".join(f"target_x{k}" for k in range(16)),
        f"({'+'.join(f'target_x{k}' for k in range(30))})**6",
        "source:target",
    ],
)
def test_a_formula_that_expands_too_far_is_refused(formula):
    ring = dt.Graph([np.arange(200), np.roll(np.arange(200), 1)])
    with pytest.raises(dt.InputError, match="more than the limit of 300 columns"):
        dt.SI(ring, dt.Regression(formula))


def test_a_long_table_is_counted_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(cascade_files, "MAX_ROWS", 100)
    (tmp_path / "c").write_bytes(gzip.compress(b"cascade,node,time\n" + b"x,a,soon\n" * 200))
    with pytest.raises(dt.InputError, match="more than 100 lines"):
        dt.read_cascades(tmp_path / "c")


def test_the_flags_know_the_roles_of_each_form():
    forms = {"cascades": EVENTS, "people": PEOPLE, "tests": TESTS, "stays": STAYS, "contacts": CONTACTS}
    assert {name: table_flags.ROLES[name] for name in forms} == {
        name: tuple(role.name for role in form.roles) for name, form in forms.items()
    }


def test_the_flags_reach_every_table(command):
    Path("alpha.csv").write_text("source,target,alpha\na,b,0.4\nb,c,0.4\n")
    files = {
        "events": ("node,time\na,0\nc,4\n", "who,seen\na,01/02/2023\nc,05/02/2023\n"),
        "tests": ("node,time,result\nb,1,negative\n", "who,taken,pcr,lab\nb,02/02/2023,no,x\nb,-9,yes,x\n"),
        "stays": ("node,enter,leave\nb,0,\n", "who,came,went\nb,01/02/2023,-9\n"),
    }
    Path("hidden").write_text("b\n")
    line = "reconstruct alpha.csv events --tests tests --stays stays --hidden hidden --horizon 5"
    flags = (
        " --columns node=who,time=seen,tests.time=taken,result=pcr,enter=came,leave=went --missing=-9"
        " --date-order dmy --start 2023-02-01"
    )
    printed = []
    for spelling in (0, 1):
        for name, texts in files.items():
            Path(name).write_text(texts[spelling])
        printed.append(command(line + flags * spelling).out)
    assert printed[0] == printed[1]
    assert "no such table here" in command(f"{line} --columns count=n", 2).err


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sender,receiver,date\na,b,2023-01-05\n", "read as: contacts"),
        ("20 1 2 A A\n40 2 3 A B\n60 3 1 B A\n", "--as contacts"),
        ("id,date,test result\na,2023-01-05,Detected\n", "read as: tests"),
        ("patient,admitted,discharged\na,1,\n", "1 stay on"),
    ],
)
def test_inspect_tells_the_kind_of_table(command, text, expected):
    Path("f").write_text(text)
    printed = command("inspect f", 2 * expected.startswith("--"))
    assert expected in printed.out + printed.err


def test_each_cascade_of_dated_tests_begins_at_its_own_first(file):
    rows = "home,node,day,result\nA,a,{},pos\nB,a,{},pos\nA,b,{},neg\nB,b,{},pos\n"

    def steps(days, **options):
        tests = dt.Cascades.from_tests(file(rows.format(*days)), columns={"cascade": "home"}, **options).tests
        return tests.sort_values(["cascade", "node"])["time"].tolist()

    days = [1, 21, 3, 25]
    dates = [f"2024-03-{day:02}" for day in days]
    assert steps(dates) == steps(days, start="first") == [0, 2, 0, 4]
    assert steps(dates, start="2024-02-29") == steps(days) == [1, 3, 21, 25]
