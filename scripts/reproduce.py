#!/usr/bin/env python3
"""Rerun the experiments of Lokhov and Misiakiewicz, and draw their figures. With no names, run them all.

    python scripts/reproduce.py [NAME...] [--data FOLDER] [--out FOLDER] [--quick]

Points already in results.csv are not measured again, so an interrupted run goes on. Delete the file to start over.
"""

from __future__ import annotations

import argparse
import csv
import sys
from pathlib import Path

import pandas as pd
from benchmarks.problems import PUBLIC, network
from paper.figures import draw
from paper.grids import EXPERIMENTS, Point, points
from paper.measure import Outcome, measure

COLUMNS = [*Point._fields, *Outcome._fields]


class Results:
    """The finished points, kept in a CSV file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = path.read_text().split("\n")[:-1] if path.exists() else []  # a row without its newline was cut short
        header, *rows = list(csv.reader(lines)) or [COLUMNS]
        if header != COLUMNS or any(len(row) != len(COLUMNS) for row in rows):
            raise SystemExit(f"{path} is not a table of this script's results; delete it, or choose another --out")
        self._done = {tuple(row[: len(Point._fields)]) for row in rows}
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a") as file:
            file.truncate(sum(len(line.encode()) + 1 for line in lines))
            if not lines:
                print(*COLUMNS, sep=",", file=file)

    def __contains__(self, point: Point) -> bool:
        return tuple(map(str, point)) in self._done

    def add(self, point: Point, outcome: Outcome) -> None:
        with self.path.open("a", newline="") as file:
            csv.writer(file, lineterminator="\n").writerow([*point, *outcome])
        self._done.add(tuple(map(str, point)))

    def table(self, wanted: list[Point]) -> pd.DataFrame:
        return pd.DataFrame(wanted).merge(pd.read_csv(self.path))


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="experiments:\n" + "\n".join(f"  {name:14}{grid.__doc__}" for name, grid in EXPERIMENTS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--data", type=Path, help="the folder of public data; without it, public networks are skipped")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), help="for the results (default: %(default)s)")
    parser.add_argument("--seeds", type=int, help="problems for each point (default: 3, or 1 with --quick)")
    parser.add_argument("--quick", action="store_true", help="a tiny grid that only shows that everything runs")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(f"there is no experiment {unknown[0]!r}; choose from {', '.join(EXPERIMENTS)}")
    if options.seeds is not None and options.seeds < 1:
        parser.error("--seeds must be at least 1")
    options.names = list(dict.fromkeys(options.names or EXPERIMENTS))
    options.seeds = options.seeds or (1 if options.quick else 3)
    return options


def main(arguments: list[str] | None = None) -> int:
    options = parse(arguments)
    wanted = [p for seed in range(options.seeds) for name in options.names for p in points(name, seed, options.quick)]
    public = sorted({point.network for point in wanted} & set(PUBLIC))
    if public and options.data is None:
        print(f"skipping the public networks {', '.join(public)}; give their folder with --data")
        wanted = [point for point in wanted if point.network not in public]
    else:
        try:
            for name in public:
                network(name, options.data)
        except OSError as error:
            raise SystemExit(f"cannot read {error.filename}; check --data, or leave it out") from None
    results = Results(options.out / "results.csv")
    left = [point for point in wanted if point not in results]
    print(f"{len(left)} of {len(wanted)} points to measure")
    for point in left:
        outcome = measure(point, options.data)
        results.add(point, outcome)
        where = f"{point.network} M={point.cascades} H={point.hidden} spacing={point.spacing} seed={point.seed}"
        found = f"{outcome.status}, error {outcome.error:.4f}, {outcome.seconds:.1f} s"
        print(f"{point.experiment}: {where} {point.method}: {found}", flush=True)
    for name, table in results.table(wanted).groupby("experiment"):
        draw(str(name), table, options.out)
    print(f"the results and the figures are in {options.out}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
