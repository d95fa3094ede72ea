"""One study, written in many spellings and read through every reader."""

import gzip
import random
from dataclasses import dataclass
from datetime import date, timedelta

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dmptorch as dt
from dmptorch.io.covariates import read_by_label

FIRST = date(2022, 1, 13)
PEOPLE = [  # household, name, day of onset, rent
    ("Mill", "Zoë", 0, 1400.5),
    ("Mill", "bo", 3, 850.0),
    ("Mill", "cy", None, 12000.0),
    ("Rose", "di", 20, 990.25),
    ("Rose", "ed", 21, 2100.0),
    ("Rose", "flo", None, 75.0),
]
SWABS = [("cy", 2, True), ("cy", 5, False), ("flo", 24, True)]
STAYS = [("cy", 1, 6), ("flo", 22, None)]
MEETINGS = [(1, "Zoë", "bo"), (3, "bo", "cy"), (3, "cy", "Zoë"), (20, "di", "ed")]
NAMES = {
    "node": ["node", "Person", "participant_id"],
    "time": ["time", "Date", "DATE "],
    "source": ["source", "From", "sender"],
    "target": ["target", "To", "receiver"],
    "enter": ["enter", "Admission date"],
    "leave": ["leave", "discharged"],
    "result": ["result", "PCR result"],
    "group": ["household", "Home ID"],
}


@dataclass
class Spelling:
    rng: random.Random
    folder: object

    def __post_init__(self):
        choice = self.rng.choice
        self.date = choice(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d%b%Y", "%d %B %Y", "%Y-%m-%d {:02}:15"])
        self.blank = choice(["", "NA", "-77"])
        self.answers = choice([("negative", "positive"), ("Not detected", "Detected"), ("no", "YES"), ("0", "1")])
        self.mark = choice(",;\t")
        self.number = choice(["{:.2f}", "{:,.2f}"])

    def day(self, number):
        if number is None:
            return self.blank
        return (FIRST + timedelta(number)).strftime(self.date).format(self.rng.randrange(24))

    def amount(self, value):
        return self.number.format(value).translate(str.maketrans(",.", ".,") if self.mark == ";" else {})

    def write(self, name, header, rows):
        choice = self.rng.choice
        frame = pd.DataFrame(rows, columns=[choice(NAMES.get(each, [each])) for each in header])
        frame = frame.iloc[:, self.rng.sample(range(len(header)), len(header))]
        path, kind = self.folder / name, choice(["text", "text", "text", "xlsx", "parquet"])
        if kind == "xlsx":
            frame.to_excel(path, startrow=choice([0, 2]), index=choice([True, False]), engine="openpyxl")
        elif kind == "parquet":
            frame.to_parquet(path)
        else:
            top = choice(["", "The study\n\n", "# made by hand\n", "# "])
            text = top + frame.to_csv(sep=self.mark, index=top != "# " and choice([True, False]))
            data = text.replace("\n", choice(["\n", "\r\n"])).encode(choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
            path.write_bytes(choice([bytes, gzip.compress])(data))
        return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@given(st.integers(0, 2**32))
def test_every_reader_gives_the_same_study(folder, seed):
    spelling = Spelling(random.Random(seed), folder)
    day, write, missing = spelling.day, spelling.write, {"missing": -77}
    rows = [(home, name, day(onset), spelling.amount(rent)) for home, name, onset, rent in PEOPLE]
    header = ["group", "node", "onset", "rent"]
    people = write("people", header, rows)
    swabs = write("swabs", ["node", "time", "result"], [(n, day(t), spelling.answers[r]) for n, t, r in SWABS])
    stays = write("stays", ["node", "enter", "leave"], [(name, day(a), day(b)) for name, a, b in STAYS])
    meetings = write("meetings", ["time", "source", "target"], [(day(t), a, b) for t, a, b in MEETINGS])
    events = write("events", ["outbreak", "node", "time"], [row[:3] for row in rows])

    name = next(each for each in dt.read_households(people, **missing).people if each in NAMES["node"])
    study = dt.read_households(people, node=name, horizon=8, **missing)
    assert study.cascades.to_times().tolist() == [[0, 3, 8, 0, 1, 8]]
    assert study.people["rent"].tolist() == [person[3] for person in PEOPLE]
    assert read_by_label(people, "nodes", "nodes")[0]["rent"].to_dict() == {each[1]: each[3] for each in PEOPLE}

    seen = study.cascades.with_stays(stays, **missing).with_tests(swabs)
    results = ["positive", "negative", "positive"]
    assert seen.tests[["node", "time", "result"]].to_numpy().T.tolist() == [["cy", "cy", "flo"], [2, 5, 4], results]
    assert seen.stays[["enter", "leave"]].fillna(99).to_numpy().tolist() == [[1, 6], [2, 99]]
    assert dt.Cascades.from_tests(swabs, start=FIRST).tests["time"].tolist() == [2, 5, 24]

    cascades = dt.read_cascades(events, 8, step="1d", never=-77, end="none")
    assert cascades.to_times().tolist() == [[0, 3, 8, 8, 8, 8], [8, 8, 8, 0, 1, 8]]

    contacts = dt.read_contacts(meetings, start=FIRST)
    steps = contacts.to_dense(30).argmax(dim=1) + 1
    found = {(step, *edge) for step, edge in zip(steps.tolist(), contacts.graph.edges, strict=True)}
    assert found == {*MEETINGS, *((t, b, a) for t, a, b in MEETINGS)}
    assert dt.read_graph(meetings, directed=True).edges == [(a, b) for _, a, b in MEETINGS]
