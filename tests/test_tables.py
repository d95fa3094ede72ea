import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import dmptorch as dt
from dmptorch.io import text
from dmptorch.io.cells import numbers
from dmptorch.io.grids import grids_of
from dmptorch.io.roles import NODE, Form, Role
from dmptorch.io.tables import look_at
from dmptorch.io.writing import write_table

ROWS = [["Zoë", "1"], ["007", "2"], ["NA", "3"]]
CLEAN = "node,time\nZoë,1\n007,2\nNA,3\n"
labels = st.text("ab07 =+-@#%'\",;|é", min_size=1, max_size=6).filter(lambda label: label == label.strip())


def read_rows(path):
    return grids_of(path)[0].spelled()


def read_table(path, wanted):
    form = Form((NODE, Role(wanted[1], "number")))
    return pd.DataFrame(look_at(path, form).read().columns)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", end).encode() for end in ("\r\n", "\r", ",\n,,\n\n")),
        *(CLEAN.replace(",", mark).encode() for mark in (";", "\t", "|", "  ", " , ")),
        gzip.compress(CLEAN.encode(), mtime=0),  # the bytes name the test, so they must not hold the time
        ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
        ("Cases, by day\n\n# from a, b\n" + CLEAN.replace(",", ";")).encode(),
        '" TIME ",Node\n1,"Zoë"\n% a, b\n2,"007"\n3,NA'.encode(),
    ],
)
def test_a_table_reads_the_same_however_it_is_saved(folder, content):
    (folder / "t").write_bytes(content)
    assert read_table(folder / "t", ["node", "time"])[["node", "time"]].to_numpy().tolist() == ROWS


def test_rows_keep_their_lines_and_hashtags(folder):
    (folder / "t").write_text('#note\na,b\n\n"x\ny",1\n#tag,2\n#note\nshort\n')
    rows = read_rows(folder / "t")
    assert rows.index.tolist() == [2, 4, 6, 8]
    assert rows.to_numpy().tolist() == [["a", "b"], ["x\ny", "1"], ["#tag", "2"], ["short", None]]


@given(st.lists(labels, min_size=1, max_size=5), st.sampled_from(["csv", "tsv.gz", "xlsx", "parquet"]))
@example(["=1+1", "'=1", "-1", "# a", "#a", "007"], "csv")
def test_labels_come_back_unchanged(folder, names, suffix):
    write_table(pd.DataFrame({"node": names, "alpha": 0.25}), folder / f"t.{suffix}")
    table = read_table(folder / f"t.{suffix}", ["node", "alpha"])
    assert table["node"].tolist() == names
    assert (numbers(table["alpha"], "line") == 0.25).all()


def test_no_label_is_a_formula(folder, capsys):
    frame = pd.DataFrame({"node": ["=1+1", "@a", "-a", "007"]})
    write_table(frame, None)
    assert capsys.readouterr().out.split() == ["node", "'=1+1", "'@a", "'-a", "007"]
    write_table(frame, folder / "t.xlsx")
    assert {cell.data_type for cell in openpyxl.load_workbook(folder / "t.xlsx").active["A"]} == {"s"}


@given(st.lists(st.integers(-(10**9), 10**9), min_size=1), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_in_any_locale(cents, marks):
    cells = [f"{value / 100:,.2f}".translate(str.maketrans(",.", marks)) for value in cents]
    np.testing.assert_array_equal(numbers(pd.Series([*cells, None]), "line"), [*(np.array(cents) / 100), np.nan])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["3", "1,234"], "line 1: time is '1,234'; its comma may"),
        (["1,5", "2.5"], "one decimal mark"),
        (["1", "nan"], "give a number"),
        (["1,2,3"], "give a number"),
    ],
)
def test_doubtful_numbers_are_refused(cells, message):
    with pytest.raises(dt.InputError, match=message):
        numbers(pd.Series(cells, name="time"), "line")


@given(st.sampled_from([b"", b"\x1f\x8b", text.ZIP, text.PARQUET, b"\xff\xfe", b'a,"']), st.binary(max_size=40))
def test_any_bytes_are_read_or_refused(folder, begin, rest):
    (folder / "t").write_bytes(begin + rest)
    try:
        assert len(read_rows(folder / "t"))
    except dt.InputError:
        return


def test_limits(folder, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 2**20)
    (folder / "t").write_bytes(gzip.compress(b"a,b\n" * 2**19))
    with pytest.raises(dt.InputError, match="more than 1 MiB"):
        read_rows(folder / "t")
    (folder / "t").write_text("a," * 5000 + "\n" + "a,b\n" * 30_000)
    with pytest.raises(dt.InputError, match="rows of up to 5,001 cells"):
        read_rows(folder / "t")
