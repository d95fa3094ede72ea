"""The one loop that runs every method."""

from __future__ import annotations

import math
import time
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol


class Step(NamedTuple):
    """The state after an iteration. A method is a generator of these, which updates the model as it goes."""

    objective: float
    gradient_norm: float


Steps = Generator[Step, None, "str | None"]
"""It returns `None` once its convergence test holds, and otherwise why it gave up."""


class Callback(Protocol):
    def __call__(self, iteration: int, step: Step) -> None: ...


@dataclass
class Outcome:
    history: list[Step] = field(default_factory=list)
    failure: str | None = None
    seconds: float = 0.0


def train(steps: Steps, callbacks: Sequence[Callback]) -> Outcome:
    outcome, begun = Outcome(), time.perf_counter()
    with closing(steps):
        while True:
            try:
                step = next(steps)
            except StopIteration as stop:
                outcome.failure = stop.value
                break
            if not math.isfinite(step.objective):
                raise FloatingPointError(
                    f"the objective is {step.objective} at iteration {len(outcome.history)}; "
                    "lower the optimizer's learning rate, or use float64"
                )
            for callback in callbacks:
                callback(len(outcome.history), step)
            outcome.history.append(step)
    outcome.seconds = time.perf_counter() - begun
    return outcome
