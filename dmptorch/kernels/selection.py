"""Gibbs sampling of which couplings are zero, on counted trials.

Given all others, a coupling `a` changes the log-likelihood by `sum count * log(1 + a * odds) - failures * pressure(a)`,
over the activations that it may have caused, where `odds` is each one's chance of escaping the others over that of not.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dmptorch.kernels.jit import helper, kernel
from dmptorch.kernels.random import uniform

_FLOOR = 1e-12  # of a row's pressure


class Causes(NamedTuple):
    """The rows of parameter `p` are `row[ptr[p]:ptr[p + 1]]`."""

    ptr: np.ndarray
    row: np.ndarray
    repeats: np.ndarray  # [rows]
    failures: np.ndarray  # [parameters]
    rates: bool


class Slab(NamedTuple):
    """A prior that is flat within each of some equal cells of the logit, or for rates of the logarithm."""

    low: float
    width: float
    log_weight: np.ndarray  # [cells], summing to 1
    log_odds: float  # of not being zero


@helper
def _value(place: float, rates: bool) -> float:
    return np.exp(place) if rates else 1.0 / (1.0 + np.exp(-place))


@helper
def _pressure(place: float, rates: bool) -> float:
    return np.exp(place) if rates else np.log1p(np.exp(place))


@helper
def _push(causes: Causes, p: int, change: float, pressure: np.ndarray, odds: np.ndarray) -> None:
    for row in causes.row[causes.ptr[p] : causes.ptr[p + 1]]:
        pressure[row] = max(pressure[row] + change, 0.0)
        odds[row] = 1.0 / (pressure[row] + _FLOOR if causes.rates else np.expm1(pressure[row] + _FLOOR))


@helper
def _gain(causes: Causes, p: int, place: float, odds: np.ndarray) -> float:
    value, gain = _value(place, causes.rates), -causes.failures[p] * _pressure(place, causes.rates)
    product = 1.0  # rows that occur once share a logarithm
    for row in causes.row[causes.ptr[p] : causes.ptr[p + 1]]:
        if causes.repeats[row] != 1:
            gain += causes.repeats[row] * np.log1p(value * odds[row])
            continue
        product *= 1.0 + value * odds[row]
        if product > 1e200:
            gain, product = gain + np.log(product), 1.0
    return gain + np.log(product)


@helper
def _most(causes: Causes, p: int, odds: np.ndarray) -> float:
    """An upper bound on `_gain`, by Jensen's inequality. It rules out most absent edges with one logarithm."""
    events = slope = 0.0
    for row in causes.row[causes.ptr[p] : causes.ptr[p + 1]]:
        events, slope = events + causes.repeats[row], slope + causes.repeats[row] * odds[row]
    share = (causes.failures[p] + 1e-300) / (slope + 1e-300)
    return events * (share - 1 - np.log(share)) if share < 1 else 0.0


@kernel
def press(causes: Causes, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's summed pressure and its odds, for parameters at `place`, where minus infinity is zero."""
    pressure, odds = np.zeros(len(causes.repeats)), np.full(len(causes.repeats), 1 / _FLOOR)
    for p in range(len(place)):
        if place[p] > -np.inf:
            _push(causes, p, _pressure(place[p], causes.rates), pressure, odds)
    return pressure, odds


@kernel
def sweep(
    causes: Causes, slab: Slab, order: np.ndarray, place: np.ndarray, pressure: np.ndarray, odds: np.ndarray, state: Any
) -> None:
    """Redraw each parameter of `order` from zero and one point in every cell, then move it within its cell."""
    cells = len(slab.log_weight)
    weight = np.empty(cells)
    for p in order:
        state, draw = uniform(state)
        needed = np.log(draw / (1.0 - draw)) - slab.log_odds  # the log Bayes factor above which it is on
        if place[p] > -np.inf:
            offset = (place[p] - slab.low) / slab.width % 1.0
            _push(causes, p, -_pressure(place[p], causes.rates), pressure, odds)
        elif _most(causes, p, odds) < needed:
            continue
        else:
            state, offset = uniform(state)
        top, mass = -np.inf, 0.0
        for cell in range(cells):
            weight[cell] = slab.log_weight[cell] + _gain(causes, p, slab.low + (cell + offset) * slab.width, odds)
            top = max(top, weight[cell])
        for cell in range(cells):
            mass += np.exp(weight[cell] - top)
        place[p] = -np.inf
        if top + np.log(mass) < needed:
            continue
        state, draw = uniform(state)
        cell, left = 0, draw * mass - np.exp(weight[0] - top)
        while left > 0 and cell < cells - 1:
            cell += 1
            left -= np.exp(weight[cell] - top)
        position, height, reach = cell + offset, weight[cell], 1.0
        for _ in range(4):  # Metropolis steps of several lengths
            state, draw = uniform(state)
            other = position + reach * (2 * draw - 1)
            state, draw = uniform(state)
            if 0 <= other < cells:
                tried = slab.log_weight[int(other)] + _gain(causes, p, slab.low + other * slab.width, odds)
                if np.log(draw) < tried - height:
                    position, height = other, tried
            reach /= 3
        place[p] = slab.low + position * slab.width
        _push(causes, p, _pressure(place[p], causes.rates), pressure, odds)
