"""The likelihood of some trials, as a function of the pressures and of the weights."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from scipy import sparse

from dmptorch.fitting.blocks.weights import Weights
from dmptorch.kernels.sums import ScoreMap

_FAINTEST = 1e-200  # pressure, so that a success always has a logarithm
_NEGLIGIBLE = 1e-12  # successes


@dataclass(frozen=True, eq=False)
class Tally:
    """With `p` the pressures, and `P` the sum over the possible causes of an activation,

        log-likelihood = sum_activations repeats * log(1 - exp(-P)) - failures @ p

    For rates, `log(P)` takes the place of `log(1 - exp(-P))`.

    Attributes:
        causes: `[activations, pressures]`.
        is_rate: for each activation.
    """

    failures: np.ndarray
    causes: sparse.csr_array
    repeats: np.ndarray
    is_rate: np.ndarray

    @classmethod
    def of_counts(cls, successes: np.ndarray, failures: np.ndarray, is_rate: np.ndarray) -> Tally:
        """Where the cause of each activation is known. The failures of an `Enrolment` may be negative."""
        struck = np.flatnonzero(successes > _NEGLIGIBLE)
        causes = sparse.csr_array(
            (np.ones(len(struck)), struck, np.arange(len(struck) + 1)), (len(struck), len(is_rate))
        )
        return cls(failures, causes, successes[struck], is_rate[struck])

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self.causes.T

    def at(self, pressures: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient."""
        total = np.maximum(self.causes @ pressures, _FAINTEST)
        struck = np.where(self.is_rate, total, -np.expm1(-total))
        slope = self.repeats * np.where(self.is_rate, 1.0, 1 - struck) / struck
        return float(
            self.repeats @ np.log(struck) - self.failures @ pressures
        ), self._transposed @ slope - self.failures

    def expected_counts(self, pressures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's successes and failures. A possible cause succeeded with its chance over that of any."""
        total = np.maximum(self.causes @ pressures, _FAINTEST)
        is_rate = bool(self.is_rate.any())
        chances, struck = (pressures, total) if is_rate else (-np.expm1(-pressures), -np.expm1(-total))
        successes = chances * (self._transposed @ (self.repeats / struck))
        return successes, self.failures if is_rate else self.trials() - successes

    def drawn_counts(self, pressures: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A draw of the counts. The possible causes of all activations are decided in turn, first ones first."""
        is_rate = bool(self.is_rate.any())
        left = self.causes @ pressures  # of the causes that are not decided yet
        repeats = self.repeats.astype(np.int64)
        unexplained = repeats.copy()
        successes = np.zeros(len(pressures))
        for activation, entry in self._turns:
            own = pressures[entry]
            total = np.maximum(np.maximum(left[activation], own), _FAINTEST)
            first = rng.binomial(unexplained[activation], own / total if is_rate else np.expm1(-own) / np.expm1(-total))
            further = 0 if is_rate else rng.binomial(repeats[activation] - unexplained[activation], -np.expm1(-own))
            np.add.at(successes, entry, first + further)
            unexplained[activation] -= first
            left[activation] -= own
        return successes, self.failures if is_rate else self.trials() - successes

    @cached_property
    def _turns(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For `k = 0, 1, ...`, the activations that have over `k` possible causes, and the entry of the next."""
        causes = self.causes.tocoo()
        activation, entry = (np.repeat(index, causes.data.astype(np.int64)) for index in (causes.row, causes.col))
        turn = np.arange(len(activation)) - np.searchsorted(activation, activation)
        order = np.argsort(turn, kind="stable")
        return [(activation[own], entry[own]) for own in np.split(order, np.bincount(turn).cumsum()[:-1])]

    def trials(self) -> np.ndarray:
        """Or times of exposure."""
        return (self.failures + self._transposed @ (self.repeats * ~self.is_rate)).clip(min=0)


class Term(Protocol):
    def at(self, pressures: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value and its gradient."""


class WeightInformation(NamedTuple):
    """The Fisher information that the trials would give if every cause were seen."""

    dense: np.ndarray  # [dense, weights], the rows of the dense coordinates
    diagonal: np.ndarray  # [weights], for the random effects
    across: np.ndarray  # [dense, values], between the dense coordinates and the angles of plain values


class TrialLikelihood:
    """Each method leaves the model with the weights that it was given."""

    def __init__(self, weights: Weights) -> None:
        self.weights, self.pressures = weights, weights.pressures

    def at(self, vector: np.ndarray, *terms: Term) -> tuple[float, np.ndarray]:
        """The sum of some terms, such as a tally's log-likelihood, and its gradient."""
        self.weights.write(vector)
        pressures = self.pressures()
        values, slopes = zip(*(term.at(pressures.detach().numpy()) for term in terms), strict=True)
        return sum(values), self.weights.gradient(pressures, sum(slopes[1:], slopes[0]))

    @torch.no_grad()
    def pressures_at(self, vector: np.ndarray) -> np.ndarray:
        self.weights.write(vector)
        return self.pressures().numpy()

    def information(self, vector: np.ndarray, tally: Tally, score_map: ScoreMap | None = None) -> WeightInformation:
        """No pressure depends on two random effects of one kind, so one direction gives the diagonal of them all."""
        weights = self.weights
        here = self.pressures_at(vector)
        odds = np.where(self.pressures.is_rate, here, np.expm1(here.clip(max=100)))
        per_pressure = np.divide(tally.trials(), odds, out=np.zeros_like(odds), where=odds > _FAINTEST)

        def change_along(span: slice | int) -> np.ndarray:
            step = np.zeros(len(vector))
            step[span] = weights.difference
            while not (weights.is_feasible(vector + step) and weights.is_feasible(vector - step)):
                step /= 2
            change = (self.pressures_at(vector + step) - self.pressures_at(vector - step)) / (2 * step.max())
            weights.write(vector)
            return per_pressure * change

        values = 0 if score_map is None else len(score_map.block)
        dense, across = np.zeros((weights.dense, len(vector))), np.zeros((weights.dense, values))
        for number in range(weights.dense):
            change = change_along(number)
            dense[number] = weights.gradient(self.pressures(), change)
            if score_map is not None:
                across[number] = np.bincount(score_map.parameter + 1, -change * score_map.slope[:, 1], values + 1)[1:]
        square = dense[:, : weights.dense]
        square[:] = (square + square.T) / 2
        diagonal = np.zeros(len(vector))
        for span in (each.span for each in weights.effects):
            change = change_along(span)
            diagonal[span] = weights.gradient(self.pressures(), change)[span].clip(min=0)
        return WeightInformation(dense, diagonal, across)
