"""Which points each experiment measures."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

HIDDEN = {
    "power-law-20": (0, 2, 4, 8),
    "monastery": (0, 2, 4, 8),
    "tribes": (0, 2, 4, 8),
    "retweet": (0, 12, 24, 48),
}
SLOW_CASCADES = 1000  # the most that HTS and MLE get when times are missing


class Point(NamedTuple):
    """One measurement. The seed draws the couplings, the hidden nodes and the cascades."""

    experiment: str
    network: str
    cascades: int
    hidden: int
    spacing: int
    seed: int
    method: str


Case = tuple[str, int, int, int, tuple[str, ...]]  # network, cascades, hidden nodes, spacing, methods


def _sizes(quick: bool, largest: int) -> list[int]:
    return [30, 300] if quick else [10**power for power in range(2, largest + 1)]


def _large(quick: bool) -> tuple[str, ...]:
    return ("tree-50",) if quick else ("tree-50", "power-law-53")


def complete(quick: bool) -> Iterator[Case]:
    """Error against the number of fully observed cascades."""
    for network, cascades in product(_large(quick), _sizes(quick, 6)):
        yield network, cascades, 0, 1, ("mle", "dmp") + ("dmp-star",) * (network != "tree-50")


def noise(quick: bool) -> Iterator[Case]:
    """The same with a signed Poisson error of mean 0.1 on the times."""
    for network, cascades in product(_large(quick), _sizes(quick, 6)):
        yield network, cascades, 0, 1, ("mle-naive", "dmp-naive", "dmp")


def jitter(quick: bool) -> Iterator[Case]:
    """The same noise on real activations only, so that none is lost or invented."""
    for network in _large(quick):
        for cascades in _sizes(quick, 6 if network == "tree-50" else 5)[1:]:
            yield network, cascades, 0, 1, ("mle-naive", "dmp-naive")


def hidden(quick: bool) -> Iterator[Case]:
    """Error against the numbers of hidden nodes and of cascades."""
    for network, counts in HIDDEN.items():
        against_hidden = product([30] if quick else [1000, 10_000], counts[1:2] if quick else counts)
        against_cascades = product(_sizes(quick, 5), counts[1:2] if quick else counts[2:3])
        for cascades, count in sorted({*against_hidden, *against_cascades}):
            timed_in_paper = (network, cascades, count) == ("power-law-20", 10_000, 4)
            slow = network != "retweet" and (cascades <= (30 if quick else SLOW_CASCADES) or timed_in_paper)
            yield network, cascades, count, 1, ("dmp", "dmp-star", "dmp-star-ml") + ("mle", "hts") * slow


def snapshots(quick: bool) -> Iterator[Case]:
    """Error when the nodes are seen only every 2, 3 or 4 steps."""
    sizes = [30] if quick else _sizes(quick, 5)
    for network, spacing, cascades in product(("tree-20", "power-law-20"), (2, 3, 4), sizes):
        slow = spacing == 2 and network == "tree-20" if quick else cascades <= SLOW_CASCADES
        yield network, cascades, 0, spacing, ("dmp",) + ("mle", "hts") * slow


def correlations(quick: bool) -> Iterator[Case]:
    """The objective with pair correlations against the one without."""
    counts = (2,) if quick else (0, 2, 8)
    for network, count in product(("tree-20",) if quick else ("tree-20", "power-law-20", "monastery"), counts):
        yield network, 300 if quick else 100_000, count, 1, ("dmp", "dmp-pairs")


def structure(quick: bool) -> Iterator[Case]:
    """A tree learned from a fully connected start."""
    yield "tree-10", 1000 if quick else 10**6, 0, 1, ("dmp", "mle")


def cycles(quick: bool) -> Iterator[Case]:
    """The steps for which DMP is exact on a ring."""
    for length in range(3, 7 if quick else 11):
        yield f"ring-{length}", 0, 0, 1, ("dmp",)


EXPERIMENTS: dict[str, Callable[[bool], Iterator[Case]]] = {
    grid.__name__: grid for grid in (complete, hidden, noise, jitter, snapshots, correlations, structure, cycles)
}


def points(experiment: str, seed: int, quick: bool) -> Iterator[Point]:
    """The points of one seed. Every fit has the constant guess beside it."""
    for network, cascades, count, spacing, methods in EXPERIMENTS[experiment](quick):
        for method in ("constant",) * (experiment != "cycles") + methods:
            yield Point(experiment, network, cascades, count, spacing, seed, method)
