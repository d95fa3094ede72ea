"""The one loop that runs every method."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

State = dict[str, Any]
"""Tensors and built-in values."""


class Step(NamedTuple):
    """The state after an iteration. A method is a generator of these, which updates the model as it goes."""

    objective: float
    gradient_norm: float
    state: Callable[[], State] | None = None  # from which the method can go on to its next step, if it can from here
    diagnostics: Callable[[], dict[str, float]] | None = None  # by TensorBoard tag; computed only if they are logged


Steps = Generator[Step, None, "str | None"]
"""It returns `None` once its convergence test holds, and otherwise why it gave up."""


class Callback(Protocol):
    def __call__(self, iteration: int, step: Step) -> None: ...


@dataclass
class Outcome:
    history: list[tuple[float, float]] = field(default_factory=list)  # the objective and the gradient's norm
    failure: str | None = None
    seconds: float = 0.0


def train(steps: Steps, callbacks: Sequence[Callback], outcome: Outcome | None = None) -> Outcome:
    """Run a method to its end. A given `outcome` is continued, and holds the progress if an exception ends the run."""
    outcome = outcome or Outcome()
    begun = time.perf_counter()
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
            outcome.history.append((float(step.objective), float(step.gradient_norm)))
            outcome.seconds = time.perf_counter() - begun
            for callback in callbacks:
                callback(len(outcome.history) - 1, step)
    outcome.seconds = time.perf_counter() - begun
    return outcome
