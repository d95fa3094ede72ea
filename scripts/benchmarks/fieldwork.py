"""The coverage of intervals in studies as they are recruited and observed, and the speed of a spatial fit."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

import dmptorch as dt

ALPHA, RATIO, BACKGROUND, SILENT, IMMUNE = 0.2, 0.5, 0.01, 0.3, 0.2
PERIODS = {"latent": [0.6, 0.4], "infectious": [0.3, 0.7]}
SIZE, FOLLOWED, LONG = 3, 12, 40


class Homes:
    """SEIR homes, simulated without the package. A person falls ill once the hazards sum to a resistance."""

    def __init__(self, count: int, rng: np.random.Generator) -> None:
        self.rng, self.shape = rng, (count, SIZE)
        self.resistance = rng.exponential(size=self.shape)
        self.latent, self.lasts = (1 + rng.choice(len(law), self.shape, p=law) for law in PERIODS.values())
        self.vaccinated = rng.random(self.shape) < 0.5
        self.introduced = np.where(np.arange(SIZE) == rng.integers(SIZE, size=(count, 1)), 0, np.inf)
        self.exposed_from = np.zeros(self.shape)

    def infections(self, vaccinated: Any, background: float = 0.0) -> np.ndarray:
        """The days; infinite for never."""
        days, hazard = np.full(self.shape, np.inf), np.zeros(self.shape)
        for day in range(LONG):
            age = day - 1 - days - self.latent
            senders = ((age >= 0) & (age < self.lasts)).sum(axis=1, keepdims=True)
            pressure = -senders * np.log1p(-ALPHA) - np.log1p(-background)
            hazard += pressure * np.where(vaccinated, RATIO, 1) * (day > self.exposed_from)
            days[np.isinf(days) & ((hazard > self.resistance) | (self.introduced == day))] = day
        return days

    def chosen(self, chance: float) -> np.ndarray:
        return self.rng.random(self.shape) < chance


class Study(NamedTuple):
    """`averted` is the number of cases that vaccinating everyone would have spared, if that is to be estimated."""

    table: pd.DataFrame
    observe: Callable[[dt.Cascades], dt.Cascades] = lambda seen: seen
    truth: tuple[tuple[str, float], ...] = ()
    averted: float | None = None


def line_list(homes: Homes, days: np.ndarray, start: Any = None, **columns: np.ndarray) -> pd.DataFrame:
    """Of the homes with a record, which are followed from the first. With a `start`, of all."""
    last = np.broadcast_to((days.min(axis=1, keepdims=True) if start is None else start) + FOLLOWED - 1, days.shape)
    columns |= {"time": np.where(days <= last, days, np.nan), "end": last, "vaccinated": homes.vaccinated * 1}
    table = pd.DataFrame({name: each.ravel() for name, each in columns.items()})
    table = table.assign(home=table.index // SIZE, **({} if start is None else {"start": start}))
    return table[np.isfinite(table["end"])]


def averted(homes: Homes, until: Any, background: float = 0.0) -> float:
    actual, changed = (homes.infections(each, background) < until for each in (homes.vaccinated, True))
    return float(actual.sum() - changed.sum())


def first_case(rng: np.random.Generator) -> Study:
    homes = Homes(300, rng)
    table = line_list(homes, homes.infections(homes.vaccinated), index=homes.introduced == 0)
    return Study(table, averted=averted(homes, FOLLOWED))


def first_report(chance: float, rng: np.random.Generator) -> Study:
    homes = Homes(150, rng)
    days = np.where(
        homes.chosen(chance), homes.infections(homes.vaccinated) + rng.integers(3, size=homes.shape), np.inf
    )
    first = days.min(axis=1, keepdims=True)
    spared = averted(homes, np.where(np.isinf(first), 0, first + FOLLOWED))
    return Study(line_list(homes, days), lambda seen: seen.assume_reporting([1 / 3] * 3, chance), averted=spared)


def any_case(rng: np.random.Generator) -> Study:
    homes = Homes(10_000, rng)
    days = homes.infections(homes.vaccinated)
    seeks_care = np.where(homes.chosen(0.02), days, np.inf)
    is_enrolled = np.isfinite(seeks_care).any(axis=1, keepdims=True)
    index = np.arange(SIZE) == seeks_care.argmin(axis=1)[:, None]
    table = line_list(homes, np.where(is_enrolled, days, np.inf), index=index)
    return Study(table, averted=averted(homes, FOLLOWED * is_enrolled))


def still_rising(rng: np.random.Generator) -> Study:
    homes = Homes(600, rng)
    days = homes.infections(homes.vaccinated) + np.floor(30 - rng.exponential(5, (600, 1))).clip(0)
    return Study(line_list(homes, np.where(days < 30, days, np.inf)).drop(columns="end"))


def onsets(rng: np.random.Generator) -> Study:
    """Some cases are silent, which a chance of being reported stands for."""
    homes = Homes(300, rng)
    days = np.where(homes.chosen(SILENT), np.inf, homes.infections(homes.vaccinated) + homes.latent)
    return Study(line_list(homes, days), lambda seen: seen.assume_onsets("I").assume_reporting(chance=1 - SILENT))


def joiners_and_imports(rng: np.random.Generator) -> Study:
    homes = Homes(400, rng)
    is_contact = np.isinf(homes.introduced)
    homes.exposed_from = rng.integers(1, 5, homes.shape) * (is_contact & homes.chosen(0.3))
    homes.introduced[is_contact & homes.chosen(0.15)] = 5
    days = homes.infections(homes.vaccinated)
    homes.introduced[days < homes.introduced] = np.inf  # a scenario keeps the imports that happened, and adds none
    table = line_list(homes, days, enter=homes.exposed_from, imported=days == homes.introduced)
    return Study(table, averted=averted(homes, FOLLOWED))


def swabbed_cohort(rng: np.random.Generator) -> Study:
    homes = Homes(120, rng)
    homes.introduced[:] = np.inf
    days = homes.infections(homes.vaccinated, 3 * BACKGROUND)
    node, day = np.divmod(np.arange(days.size * (FOLLOWED // 2)), FOLLOWED // 2)
    age = 2 * day + 1 - (days + homes.latent).ravel()[node]
    positive = rng.random(len(node)) < np.where((age >= 0) & (age < homes.lasts.ravel()[node]), 0.8, 0.02)
    tests = pd.DataFrame({"node": node, "time": 2 * day + 1, "result": positive})
    return Study(
        line_list(homes, np.where(homes.chosen(0.6), days, np.inf), start=0),
        lambda seen: seen.assume_reporting(chance="learned").with_tests(tests, "learned", "learned"),
        (("background", 3 * BACKGROUND), ("reporting", 0.6), ("sensitivity", 0.8), ("specificity", 0.98)),
        averted(homes, FOLLOWED, 3 * BACKGROUND),
    )


def antibodies(rng: np.random.Generator) -> Study:
    homes = Homes(300, rng)
    is_source = homes.introduced == 0
    is_immune = homes.chosen(IMMUNE) & ~is_source
    homes.resistance[is_immune] = np.inf
    days = homes.infections(homes.vaccinated)
    has_recovered = np.stack([is_immune, is_immune | (days + homes.latent + homes.lasts < FOLLOWED)]).reshape(2, -1)
    visit, node = np.indices(has_recovered.shape).reshape(2, -1)
    positive = rng.random(len(node)) < np.where(has_recovered.ravel(), 0.9, 0.03)
    tests = pd.DataFrame({"node": node, "time": visit * (FOLLOWED - 1), "result": positive})
    return Study(
        line_list(homes, np.where(homes.chosen(0.6) | is_source, days, np.inf), index=is_source),
        lambda seen: seen.assume_reporting(chance="learned").with_tests(tests, 0.9, 0.97, detects="R"),
        (("reporting", 0.6), ("immune", IMMUNE)),
    )


DESIGNS: dict[str, Callable[[np.random.Generator], Study]] = {
    "first case": first_case,
    "late first report": partial(first_report, 1.0),
    "missed first case": partial(first_report, 0.7),
    "any case": any_case,
    "cases still rising": still_rising,
    "onsets": onsets,
    "joiners and imports": joiners_and_imports,
    "swabbed cohort": swabbed_cohort,
    "antibodies": antibodies,
}


def intervals(design: str, seed: int) -> pd.DataFrame:
    """Of one study, beside the truth."""
    study = DESIGNS[design](np.random.default_rng([seed, list(DESIGNS).index(design)]))
    truth = {"alpha": ALPHA, "susceptibility[vaccinated]": np.log(RATIO), **dict(study.truth)}
    read = dt.read_households(study.table, "home")
    options = {"susceptibility": dt.Regression("vaccinated", nodes=read.people), **PERIODS}
    model = dt.SEIR(read.graph, tied="all", background=BACKGROUND if "background" in truth else None, **options)
    seen = study.observe(read.cascades)
    result = dt.fit(model, seen, hidden_sources=False, seed=seed)
    table = result.coefficients().loc[list(truth), ["estimate", "lower", "upper"]]
    if study.averted is not None:
        changed = read.people.assign(vaccinated=1)
        table.loc["averted"] = dt.scenario(
            result, seen, nodes=changed, hidden_sources=False, draws=40, seed=seed
        ).averted
    return table.assign(truth=pd.Series(truth | {"averted": study.averted}))


def design_coverage(_: Path | None, studies: int = 100) -> Iterator[str]:
    """100 household studies of each of nine designs, with the cases that vaccinating everyone would have averted."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", dt.FitWarning)
    for design in DESIGNS:
        yield coverage(design, pd.concat([intervals(design, seed) for seed in range(studies)]))


def coverage(design: str, table: pd.DataFrame) -> str:
    covers = table["truth"].between(table["lower"], table["upper"]).groupby(level=0, sort=False).mean()
    return f"{design}: {', '.join(f'{name} {share:.0%}' for name, share in covers.items())}"


def tomato_speed(folder: Path | None) -> Iterator[str]:
    """A virus among 520 plants, from the table to the intervals; one thread. It needs --data."""
    if folder is None:
        yield "give --data"
        return
    torch.set_num_threads(1)
    for run in ("first", "second"):
        begun = time.perf_counter()
        plants = pd.read_csv(folder / "studies/tomato-virus/plants.csv")
        seen = dt.Cascades.from_times(np.where(plants["inftime"] > 0, plants["inftime"] - 2, 9)[None], 9)
        course = [dt.Infection("S", "I", by="I"), dt.Progression("I", "R", duration=[0, 0, 1])]
        graph = dt.Graph.from_coordinates(plants[["x", "y"]])
        table = dt.fit(
            dt.Compartments(graph, dt.Regression("np.log(distance)"), transitions=course), seen
        ).coefficients()
        power = "{estimate:.3f} ({lower:.3f} to {upper:.3f})".format(**table.iloc[1])
        yield f"{run} fit: {time.perf_counter() - begun:.1f} s; the power of the distance is {power}"


BENCHMARKS = {"design-coverage": design_coverage, "tomato-speed": tomato_speed}
