"""Moving the couplings and the thresholds together, along the ridge on which they trade off.

Stronger edges and higher thresholds explain the same activations. Given which edges reached whom, a chain can hardly
move along that ridge. So these Metropolis steps sum the arrivals out, and keep only the paths. Each step is a multiple
of the difference between two earlier draws, which mostly points along the ridge (ter Braak and Vrugt 2008).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dmptorch.kernels.augmentation import Links, State, set_cells
from dmptorch.kernels.automata import thresholds
from dmptorch.kernels.automata.arrivals import Workspace
from dmptorch.kernels.automata.runs import mark_runs
from dmptorch.kernels.automata.sampling import Sweep
from dmptorch.kernels.automata.tables import Layout, Process
from dmptorch.kernels.borrowing import borrowed
from dmptorch.kernels.chains import SUREST
from dmptorch.kernels.jit import helper

STEPS = 4
"""In each iteration of a chain."""

_LOG_MULTIPLES = (-1.5, 0.3)  # the least and the most; short steps follow a ridge that bends
_LEAST_VALUE = 1e-12


class Ridge(NamedTuple):
    """Without differences, nothing moves."""

    is_moved: np.ndarray  # [values]
    differences: (
        np.ndarray
    )  # [pairs of draws, values], of their logarithms, in which the ridge of weak edges is straight


@helper
def _log_likelihood(
    process: Process, layout: Layout, work: Workspace, last_steps: np.ndarray, history: np.ndarray
) -> float:
    """The part of that of the paths which depends on the couplings and the thresholds."""
    value = 0.0
    for i, step in enumerate(last_steps):
        if step:
            value += thresholds.log_chance_of_ending(process, layout, work, i, step, history)
    return value


@helper
def _log_prior(links: Links, state: State, is_moved: np.ndarray) -> float:
    """Over the logarithms."""
    value = 0.0
    for mixture in state.mixtures:
        for number, member in enumerate(mixture.members):
            if is_moved[member]:
                a = mixture.a[mixture.component[number]] + links.earlier[member, 0]
                b = mixture.b[mixture.component[number]] + links.earlier[member, 1]
                value += a * math.log(state.values[member]) + (b - 1) * math.log1p(-state.values[member])
    return value


@helper
def _shift(values: np.ndarray, start: np.ndarray, ridge: Ridge, rng: Any) -> bool:
    """Set the values to a proposal. Returns whether it is within their bounds."""
    pair, sign = int(rng.random() * len(ridge.differences)), 1.0 if rng.random() < 0.5 else -1.0
    multiple = sign * math.exp(_LOG_MULTIPLES[0] + rng.random() * (_LOG_MULTIPLES[1] - _LOG_MULTIPLES[0]))
    is_within = True
    for member, is_moved in enumerate(ridge.is_moved):
        if is_moved:
            values[member] = start[member] * math.exp(multiple * ridge.differences[pair, member])
            is_within &= _LEAST_VALUE <= values[member] <= SUREST
    return is_within


@helper
def move(sweep: Sweep, links: Links, state: State, ridge: Ridge, rng: Any) -> None:
    """Of the state's values, given the sweep's one history. It spoils the sweep's chances."""
    process, layout, work = borrowed(sweep.process), borrowed(sweep.layout), borrowed(sweep.work)
    ends, history = borrowed(sweep.chain.ends), borrowed(sweep.task.histories[0])
    last_steps = np.empty(len(layout.items), dtype=np.int64)
    for i in range(len(layout.items)):
        mark_runs(process, ends, i, layout.items[i].end, history)
        last_steps[i] = thresholds.last_at_risk(process, ends, i, layout.items[i].end, history)
    accepted, density = state.values.copy(), -math.inf
    for step in range(1 + STEPS):  # the first only weighs the present values
        if step and not _shift(state.values, accepted, ridge, rng):
            continue
        set_cells(links, state, False, sweep.process.chance)
        proposed = _log_likelihood(process, layout, work, last_steps, history) + _log_prior(
            links, state, ridge.is_moved
        )
        if math.log(1 - rng.random()) < proposed - density:
            accepted, density = state.values.copy(), proposed
    for member, value in enumerate(accepted):
        state.values[member] = value
