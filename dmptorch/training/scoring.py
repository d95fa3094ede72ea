"""The M-step as a Newton step: EM's fixed point, reached without EM's crawl."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmptorch.inference import uncertainty
from dmptorch.inference.evidence import Evidence
from dmptorch.inference.prior import trial_variance
from dmptorch.inference.unknowns import Information, Unknowns
from dmptorch.models.couplings import Bounded, repeated
from dmptorch.training.descent import MakeOptimizer, Stopping, Variables, descend
from dmptorch.training.loop import State, train

_INNER_STEPS = 25
_MEMORY = 8
_LONGEST = 0.85  # the share of the way to a bound that one step may go


class Point(NamedTuple):
    values: np.ndarray
    evidence: Evidence
    information: Information


class Climber:
    """Climbs the log-likelihood plus, for each unknown, a prior of `successes` in `strength` trials.

    The curvature is the block information, corrected by recent steps as in L-BFGS. `damping` replaces that share of
    it by the complete information, so a step with damping 1 is one of plain EM.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        self.unknowns, self.damping = unknowns, 1.0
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
        return point.evidence.value + float(self.successes @ np.log(values) + rest.sum())

    def gradient(self, point: Point) -> np.ndarray:
        return point.information.score + (self.successes - self.strength * point.values) / self._unit(point.values)

    def inverse(self, point: Point, damping: float = 0.0) -> np.ndarray:
        information = point.information
        added = (1 - damping) * information.added + damping * information.complete + self.strength
        return self.unknowns.blocks.inverse(information.products, information.scale * (1 - damping) ** 0.5, added)

    def direction(self, point: Point, inverse: np.ndarray) -> np.ndarray:
        """The two-loop recursion. The prior may have changed since a pair was stored, so its part is added now."""
        step, used = self.gradient(point), []
        for moved, change in reversed(self.pairs):
            change = change + self.strength * moved
            if (curvature := moved @ change) > 0:
                used.append((moved, change, curvature, moved @ step / curvature))
                step = step - used[-1][-1] * change
        step = self.unknowns.blocks.times(inverse, step)
        for moved, change, curvature, share in reversed(used):
            step = step + (share - change @ step / curvature) * moved
        return step

    def moved(self, values: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Straight in the values themselves, along which competing causes trade off."""
        highest = values / (1 - _LONGEST) if self.unknowns.rates else values + _LONGEST * (1 - values)
        return self.unknowns.inside((values + step * self._unit(values)).clip((1 - _LONGEST) * values, highest))

    def remember(self, before: Point, after: Point) -> None:
        moved = self.unknowns.angles(after.values) - self.unknowns.angles(before.values)
        self.pairs.append((moved, self.gradient(before) - self.gradient(after) - self.strength * moved))

    def counts(self, point: Point, variance: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The successes and trials that, with each unknown's own prior, give it this variance and the mean `target`."""
        trials = uncertainty.worth(variance, point.information, self.strength)
        successes = target * (trials + self.strength) - self.successes
        return successes.clip(0, 100 * target * trials if self.unknowns.rates else trials), trials

    def _unit(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(trial_variance(values, self.unknowns.rates))


def maximise_expected(climber: Climber, evidence: Evidence, others: Variables, make: MakeOptimizer | None) -> float:
    """Raise the expected complete log-likelihood over `others`, such as a network or a delay profile; return the gain.

    A common strength of all couplings moves along, since a profile trades off against it and would else zigzag.
    """
    unknowns, model = climber.unknowns, climber.unknowns.model
    shift, values = torch.nn.Parameter(torch.zeros(1, dtype=torch.float64)), torch.from_numpy(unknowns.read())
    couplings = model.couplings if isinstance(model.couplings, Bounded) and not unknowns.rates else None
    own = torch.from_numpy(np.zeros(0, dtype=np.int64) if couplings is None else unknowns.of(couplings))
    counts, prior = (
        torch.from_numpy(evidence.counts.T),
        torch.from_numpy(np.stack([climber.successes, climber.strength])),
    )

    def expected(chance: Tensor, successes: Tensor, trials: Tensor) -> Tensor:
        rest = -trials * chance if unknowns.rates else (trials - successes) * torch.log1p(-chance.clamp(max=1 - 1e-15))
        return (successes * chance.clamp_min(1e-300).log() + rest).sum()

    def objective() -> list[Tensor]:
        alpha, shifted = None, repeated(values[own], shift.exp())
        if couplings is not None:
            entries = couplings.values().detach()
            index = torch.from_numpy(unknowns.entry)[own]
            alpha = couplings.spread(entries.flatten().index_copy(0, index, shifted.to(entries)).view_as(entries))
        return [-expected(model._cells(alpha).double().cpu(), *counts) - expected(shifted, *prior[:, own])]

    variables = others.extended(shift, 1 + float(evidence.counts[:, 0].sum()))
    history = train(descend(objective, variables, Stopping(1e-3, _INNER_STEPS), make), []).history
    values[own] = repeated(values[own], shift.detach().exp())
    unknowns.write(unknowns.inside(values.numpy()))
    return max(history[0][0] - history[-1][0], 0.0)
