"""The M-step as a Newton step: EM's fixed point, reached without EM's crawl."""

from __future__ import annotations

from collections import deque
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dmptorch.fitting.descent import MakeOptimizer, Stopping, descend
from dmptorch.fitting.prior import trial_variance
from dmptorch.fitting.surface import Point
from dmptorch.fitting.unknowns import Unknowns
from dmptorch.fitting.variables import Variables
from dmptorch.inference.engines.base import pressure
from dmptorch.inference.posterior import Posterior
from dmptorch.models.base import dynamics_of
from dmptorch.models.couplings import Bounded, repeated
from dmptorch.runtime.loop import State, train

_INNER = Stopping(1e-3, 25)  # of an M-step, which need not finish since the counts then change
_MEMORY = 8  # steps
_RIDGE = 1e-3  # relative, which keeps nearly parallel steps from cancelling each other
_LONGEST = 0.85  # the share of the way to a bound that one step may go
_MOST_EVENTS = 100  # times the expected number, that the counts of a rate may claim


class FisherScoring:
    """Maximises the log-likelihood plus, for each unknown, a prior of `successes` in `strength` trials.

    The curvature is the block information, corrected by recent steps. `damping` replaces that share of
    it by the complete information, so a step with damping 1 is one of plain EM.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        self.damping = 1.0
        self.successes, self.strength = np.zeros((2, len(unknowns)))
        self.pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)

    def state(self) -> State:
        arrays = [self.successes, self.strength, *(array for pair in self.pairs for array in pair)]
        return {"damping": self.damping, "arrays": torch.from_numpy(np.stack(arrays))}

    def load(self, state: State) -> None:
        self.successes, self.strength, *rest = state["arrays"].numpy()
        self.damping, self.pairs = state["damping"], deque(zip(rest[::2], rest[1::2], strict=True), maxlen=_MEMORY)

    def objective(self, point: Point) -> float:
        values = point.values
        rest = -self.strength * values if self.unknowns.rates else (self.strength - self.successes) * np.log1p(-values)
        return point.posterior.log_likelihood + float(self.successes @ np.log(values) + rest.sum())

    def gradient(self, point: Point) -> np.ndarray:
        return point.information.score + (self.successes - self.strength * point.values) / self._unit(point.values)

    def inverse(self, point: Point, damping: float = 0.0) -> np.ndarray:
        information = point.information
        added = (1 - damping) * information.added + damping * information.complete + self.strength
        return self.unknowns.blocks.inverse(information.products, information.scale * (1 - damping) ** 0.5, added)

    def direction(self, point: Point, inverse: np.ndarray) -> np.ndarray:
        """The Newton step `H g`, with Anderson's correction from the recent steps `S` and their falls in gradient `Y`:

            step = S c + H (g - Y c),      where c minimises (g - Y c)' H (g - Y c)

        The prior may have changed since a step was stored, so its part of `Y` is added now.
        """
        times = partial(self.unknowns.blocks.times, inverse)
        plain = times(self.gradient(point))
        pairs = [(moved, fall + self.strength * moved) for moved, fall in self.pairs]
        pairs = [(moved, fall) for moved, fall in pairs if moved @ fall > 0]  # elsewhere the objective is not concave
        if not pairs:
            return plain
        moves, falls = (np.stack(column) for column in zip(*pairs, strict=True))
        scaled = np.stack([times(fall) for fall in falls])
        gram = np.einsum("ip,jp->ij", falls, scaled)
        shares = np.linalg.solve(gram + _RIDGE * np.diag(gram.diagonal()), np.einsum("ip,p->i", falls, plain))
        return plain + np.einsum("i,ip->p", shares, moves - scaled)

    def moved(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Straight in the values themselves, along which competing causes trade off."""
        highest = values / (1 - _LONGEST) if self.unknowns.rates else values + _LONGEST * (1 - values)
        return self.unknowns.inside((values + step * self._unit(values)).clip((1 - _LONGEST) * values, highest))

    def forget(self) -> None:
        self.pairs.clear()

    def remember(self, before: Point, after: Point) -> None:
        moved = self.unknowns.angles(after.values) - self.unknowns.angles(before.values)
        self.pairs.append((moved, self.gradient(before) - self.gradient(after) - self.strength * moved))

    def counts(self, point: Point, variance: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The successes and trials that, with each unknown's own prior, give it this variance and the mean `target`."""
        trials = point.information.worth(variance, self.strength)
        successes = target * (trials + self.strength) - self.successes
        return np.stack([successes.clip(0, _MOST_EVENTS * target * trials if self.unknowns.rates else trials), trials])

    def _unit(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(trial_variance(values, self.unknowns.rates))


def maximise_expected(
    scoring: FisherScoring, posterior: Posterior, others: Variables, make: MakeOptimizer | None
) -> float:
    """Raise the expected complete log-likelihood over `others`, such as a network or a delay profile; return the gain.

    A common strength of all couplings moves along, since a profile trades off against it and would else zigzag.
    """
    unknowns = scoring.unknowns
    model = unknowns.model
    values = torch.from_numpy(unknowns.read())
    shift = torch.nn.Parameter(torch.zeros(1, dtype=torch.float64))
    couplings = model.couplings if isinstance(model.couplings, Bounded) and not unknowns.rates else None
    own = torch.from_numpy(np.zeros(0, dtype=np.int64) if couplings is None else unknowns.members[0])
    prior_successes = torch.from_numpy(scoring.successes)[own]
    prior_failures = torch.from_numpy(scoring.strength)[own] - prior_successes
    successes, failures = (count[: unknowns.model_cells] for count in posterior.counts)

    def objective() -> list[Tensor]:
        shifted = repeated(values[own], shift.exp())
        alpha = None
        if couplings is not None:
            entries = couplings.values().detach()
            index = unknowns.variables.index[own].to(entries.device)
            alpha = couplings.spread(entries.flatten().index_copy(0, index, shifted.to(entries)).view_as(entries))
        expected = _expected(dynamics_of(model, alpha).cells.cpu().double(), successes, failures, unknowns.rates)
        return [-expected - _expected(shifted, prior_successes, prior_failures, unknowns.rates)]

    variables = others.extended(shift, 1 + float(successes.sum()))
    history = train(descend(objective, variables, _INNER, make), []).history
    values[own] = repeated(values[own], shift.detach().exp())
    unknowns.write(unknowns.inside(values.numpy()))
    return max(history[0][0] - history[-1][0], 0.0)


def _expected(chance: Tensor, successes: Tensor, failures: Tensor, rates: bool) -> Tensor:
    """The log-likelihood of counted trials."""
    return (
        successes * chance.clamp_min(torch.finfo(chance.dtype).tiny).log() - failures * pressure(chance, rates)
    ).sum()
