"""Running chains until they have told the posterior well enough."""

from __future__ import annotations

from collections.abc import Generator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from dmptorch.fitting.regression.chain import Chain
from dmptorch.fitting.regression.tally import Likelihood
from dmptorch.fitting.regression.unseen import Unseen
from dmptorch.fitting.stages.agreement import Agreement
from dmptorch.fitting.uncertainty import student_factor
from dmptorch.kernels.random import Stream, key
from dmptorch.runtime.loop import Step

# Work is in the operations of the engines, of which a core does some 200 million a second.
_PER_EVALUATION = 1e5  # of the likelihood, in Python
_PER_PRESSURE = 8.0
_CHEAP = 7e5  # an iteration, up to which there are four chains and not two
_WARM_UP = (36, 120)  # iterations, the fewest and the most
_WARM_UP_WORK = 1e8  # of each chain
_ENOUGH = 400.0  # effective draws, with which sampling adds 0.1% to the variance of an estimate
_FEWEST = 80.0  # with which it adds 1.3%
_USUAL_WORK = 1e9  # after which the fewest will do
_MOST_WORK = 1e10  # after which the chains give up, if they have also had `_LONGEST` iterations
_LONGEST = 1500
_UNMIXED = 25.0  # effective draws, below which the fit has not converged
_LENIENCE = 3.0  # for a spread, or what the data leave to the prior: these mix slowly, and are wanted only roughly
_HELD = (300, 2000)  # draws over all chains, the fewest and the most
_HELD_NUMBERS = 2e7
_SCATTER = 0.7  # of the logarithm of a module's pressures, where no optimum is known
_ROUND = 20  # iterations, or a tenth of those so far


class Sample(NamedTuple):
    """The draws are widened for what so few leave open."""

    mean: np.ndarray
    vectors: np.ndarray  # [draws, coordinates]
    spreads: np.ndarray  # [draws, blocks]
    chains: list[Chain]
    iterations: int
    effective: float
    laws: np.ndarray  # [draws, 2], if the law of sources was drawn

    @property
    def failure(self) -> str | None:
        if self.effective >= _UNMIXED:
            return None
        return (
            f"the chains are worth only {self.effective:.0f} independent draws after {self.iterations:,} iterations; "
            "give dt.EM(draws=100) to go on until they are worth that many"
        )


def sample(
    likelihood: Likelihood, unseen: Unseen, starts: np.ndarray | None, draws: int | None
) -> Generator[Step, None, Sample]:
    """Args:
    starts: four or more, if an optimum is known.
    draws: the effective number to reach, whatever the budget.
    """
    coordinates = likelihood.coordinates
    evaluation = _PER_EVALUATION + _PER_PRESSURE * len(likelihood.pressures)
    iteration = unseen.cost + 4 * evaluation * (1 + 2 * len(coordinates.blocks))
    chains = []
    for number in range(4 if iteration <= _CHEAP else 2):
        rng = np.random.default_rng(key(coordinates.problem.seed, Stream.CHAINS, number))
        chains.append(
            Chain(number, likelihood, unseen, _scattered(likelihood, number) if starts is None else starts[number], rng)
        )
    warm_up = int(np.clip(_WARM_UP_WORK / iteration, *_WARM_UP))
    for turn in range(warm_up):
        for chain in chains:
            _warm(chain, turn, warm_up, climbs=starts is None)
        if turn % _ROUND == 0:
            yield _step(chains[0])
    kept = _Kept(len(chains), max(int(np.clip(_HELD_NUMBERS / coordinates.size, *_HELD)), 2 * (draws or 0)))
    while True:
        for _ in range(max(_ROUND, kept.iterations // 10)):
            for chain in chains:
                chain.draw_history()
                chain.move(0.0)
            kept.add(chains)
        rows = kept.settled(warm_up)
        yield _step(chains[0])._replace(diagnostics=partial(_diagnostics, rows))
        effective = _least_effective(likelihood, rows)
        work = len(chains) * (warm_up + kept.iterations) * unseen.cost + likelihood.evaluations * evaluation
        if draws is not None:
            is_done = effective >= max(draws, _UNMIXED) or kept.iterations >= max(100 * draws, _LONGEST)
        else:
            is_done = effective >= (_FEWEST if work >= _USUAL_WORK else min(_ENOUGH, kept.most / 3))
            is_done |= work >= _MOST_WORK and kept.iterations >= _LONGEST
        if is_done and kept.iterations >= 3 * _ROUND:
            return _widened(likelihood, rows, chains, warm_up + kept.iterations, effective)


def _scattered(likelihood: Likelihood, number: int) -> np.ndarray:
    """The first two chains lay the events to the couplings and to all else, and so show if those are rival optima."""
    coordinates = likelihood.coordinates
    others = sum(map(coordinates.level_of, ("outside", "sources", "recoveries")))
    vector = _SCATTER * (-1) ** number * (coordinates.level_of("couplings") + others * (1 if number > 1 else -1))
    return vector if coordinates.is_feasible(vector) else 0 * vector


def _warm(chain: Chain, turn: int, turns: int, climbs: bool) -> None:
    chain.draw_history()
    if climbs and turn < turns // 3:
        chain.climb()
        return
    if turn in (0, turns // 3, turns // 2, 2 * turns // 3):
        chain.measure()
    chain.move(1.0 if turn < 5 * turns // 6 else 0.4)


def _step(chain: Chain) -> Step:
    chain.coordinates.write(chain.vector)
    return Step(-chain.log_likelihood, 0.0)


def _diagnostics(rows: np.ndarray) -> dict[str, float]:
    return Agreement.of_unbounded(rows).diagnostics()


class _Kept:
    """Evenly spaced states of all chains. Each is the vector, the logarithms of the spreads, and the law of sources."""

    def __init__(self, chains: int, most: int) -> None:
        self.most = most
        self.chains, self.iterations, self.thinning = chains, 0, 1
        self.rows: list[np.ndarray] = []

    def add(self, chains: list[Chain]) -> None:
        self.iterations += 1
        if self.iterations % self.thinning == 0:
            self.rows.append(np.stack([np.hstack([c.vector, np.log(c.spreads), c.law or ()]) for c in chains]))
        if len(self.rows) * self.chains >= 2 * self.most and len(self.rows) % 2 == 0:
            self.rows, self.thinning = self.rows[1::2], 2 * self.thinning

    def settled(self, warm_up: int) -> np.ndarray:
        """`[chains, draws, numbers]`. Chains that need to run long also need a long burn-in, so it grows to a fifth."""
        dropped = max((self.iterations + warm_up) // 5 - warm_up, 0) // self.thinning
        return np.stack(self.rows[dropped + (len(self.rows) - dropped) % 2 :], axis=1)


def _least_effective(likelihood: Likelihood, rows: np.ndarray) -> float:
    """Over the parameters that a table of coefficients shows."""
    coordinates = likelihood.coordinates
    found = [np.array([rows[..., 0].size], dtype=float)]
    for piece in coordinates.pieces:
        values = rows[..., piece.span] @ piece.reported.T
        is_rough = piece.is_vague(piece.reported, rows) | (piece.module == "sources")
        found.append(effective_draws(values) * np.where(is_rough, _LENIENCE, 1))
    for number, block in enumerate(coordinates.blocks):
        if block.is_learned and block.spread is not None:
            found.append(_LENIENCE * effective_draws(np.exp(rows[..., coordinates.size + number, None])))
    return float(np.concatenate(found).min())


def effective_draws(values: np.ndarray) -> np.ndarray:
    """The effective sample size of each column of `[chains, draws, columns]`, for its mean or its variance if less.

    It is from the autocorrelations of split chains, summed while those of pairs of lags fall and stay positive
    (Geyer 1992; Vehtari and others 2021).
    """
    columns = values.shape[2]
    values = np.concatenate([values, np.abs(values - np.median(values, axis=(0, 1)))], axis=2)
    halves = values.reshape(2 * len(values), values.shape[1] // 2, -1)
    length, means = halves.shape[1], halves.mean(axis=1, keepdims=True)
    spectrum = fft.rfft(halves - means, 2 * length, axis=1)
    covariance = fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, : length // 2 * 2].mean(axis=0) / length
    whole = (covariance[0] + means[:, 0].var(axis=0, ddof=1)).clip(min=np.finfo(float).tiny)
    correlation = 1 - (covariance[0] - covariance) / whole
    pairs = np.minimum.accumulate(correlation.reshape(-1, 2, 2 * columns).sum(axis=1)).clip(min=0)
    return (len(halves) * length / (2 * pairs.sum(axis=0) - 1).clip(min=1)).reshape(2, columns).min(axis=0)


def _widened(
    likelihood: Likelihood, rows: np.ndarray, chains: list[Chain], iterations: int, effective: float
) -> Sample:
    """To the range of Student's t, by which the error of the mean and of the spread both count."""
    coordinates = likelihood.coordinates
    rows = rows.swapaxes(0, 1).reshape(-1, rows.shape[2])
    vectors, spreads, laws = np.split(rows, [coordinates.size, coordinates.size + len(coordinates.blocks)], axis=1)
    factor, of_spreads = (student_factor(max(count, 3.0)) for count in (effective, effective / _LENIENCE))
    spreads = np.median(spreads, axis=0) + of_spreads * (spreads - np.median(spreads, axis=0))
    mean = vectors.mean(axis=0)
    wide = mean + factor * (vectors - mean)
    is_feasible = np.array([coordinates.is_feasible(vector) for vector in wide])
    return Sample(
        mean, np.where(is_feasible[:, None], wide, vectors), np.exp(spreads), chains, iterations, effective, laws
    )
