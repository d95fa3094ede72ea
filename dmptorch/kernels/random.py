"""SplitMix64 random numbers inside kernels. Each cascade has its own stream, so threads do not change the draws."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import numpy as np

from dmptorch.data.errors import whole
from dmptorch.kernels.jit import helper, inlined
from dmptorch.kernels.lanes import WIDTH, Vec, fractions

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # this, the shifts and the factors are SplitMix64's
_SHIFTS = np.uint64(30), np.uint64(27), np.uint64(31)
_FACTORS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


class Stream(IntEnum):
    """The uses of a seed, each of which gets random numbers of its own."""

    SOURCES = 0
    SPREAD = 1
    REPLICAS = 2
    GIBBS = 3
    BOOTSTRAP = 4
    BURN_IN = 6
    RECONSTRUCTION = 7
    PILOTS = 8
    PLACEBO = 9
    RIVALS = 10
    CHAINS = 11
    DRAWS = 12
    HISTORIES = 13
    FORECAST = 14
    EFFECTS = 15
    FOLDS = 16
    REPLAY = 17


def key(seed: int, *purpose: int) -> np.uint64:
    """A well-mixed 64-bit key for one use of a seed."""
    return np.random.SeedSequence([whole("seed", seed), *purpose]).generate_state(1, np.uint64)[0]


@helper
def _mix(state: Any) -> Any:
    state = (state ^ (state >> _SHIFTS[0])) * _FACTORS[0]
    state = (state ^ (state >> _SHIFTS[1])) * _FACTORS[1]
    return state ^ (state >> _SHIFTS[2])


@helper
def stream(base: Any, number: int) -> Any:
    """The first state of a numbered stream."""
    return _mix(base + _GOLDEN * np.uint64(number))


@helper
def uniform(state: Any) -> tuple[Any, float]:
    """The next state, and a number in `[0, 1)`."""
    state += _GOLDEN
    return state, np.int64(_mix(state) >> np.uint64(11)) * 2.0**-53


@inlined
def uniforms(state: Any) -> tuple[Any, Vec]:
    """As `uniform` once for each lane."""
    return state + _GOLDEN * np.uint64(WIDTH), fractions(state + _GOLDEN, _GOLDEN, _SHIFTS, _FACTORS)
