"""Whether Markov chains have converged, by the diagnostics that Stan reports (Vehtari and others 2021)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

R_HAT, DRAWS = 1.01, 400
"""That each row of the table must stay under, and its bulk and tail effective sample sizes reach."""
R_HAT_OF_MANY, DRAWS_OF_MANY = 1.1, 100
"""For the values of each edge or node: all but `EXCEPTIONS` must stay under, and the typical one must reach.

Among thousands of values, chance alone would put some above 1.01 until each had thousands of effective draws. With 100,
sampling adds 1% to the variance of an estimate.
"""
EXCEPTIONS = 0.01
EXTENSION = 4
"""The factor by which chains that are near to converging may exceed their budget."""

_SPARE = 8  # values that are diagnosed beside the worst-looking share `EXCEPTIONS`
_TYPICAL = 24  # values, spread evenly, which tell the typical effective sample size


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat of each column of `[chains, draws, columns]`. It is NaN for a constant one."""
    from arviz_stats.base import array_stats  # slow to import, and most fits never sample

    found, moves = np.full(draws.shape[2], np.nan), np.ptp(draws, axis=(0, 1)) > 0
    if moves.any():
        with np.errstate(divide="ignore", invalid="ignore"):
            own = array_stats.rhat(draws[..., moves].astype(np.float64), chain_axis=0, draw_axis=1)
        found[moves] = np.nan_to_num(own, nan=np.inf, posinf=np.inf)
    return found


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The smaller of the bulk and the tail effective sample size, likewise."""
    from arviz_stats.base import array_stats

    found, moves = np.full(draws.shape[2], np.nan), np.ptp(draws, axis=(0, 1)) > 0
    if moves.any():
        own, axes = draws[..., moves].astype(np.float64), {"chain_axis": 0, "draw_axis": 1}
        with np.errstate(divide="ignore", invalid="ignore"):
            bulk = array_stats.ess(own, method="bulk", **axes)
            tail = array_stats.ess(own, method="tail", prob=(0.05, 0.95), **axes)
        found[moves] = np.nan_to_num(np.fmin(bulk, tail))
    return found


class Rows(NamedTuple):
    """The worst of some rows of the table."""

    r_hat: float = 1.0
    r_hat_of: str = ""
    draws: float = np.inf
    draws_of: str = ""

    @classmethod
    def of(cls, names: list[str], draws: np.ndarray) -> Rows:
        r_hats, sizes = r_hat(draws), effective_size(draws)
        if np.isnan(r_hats).all():
            return cls()
        highest, fewest = np.nanargmax(r_hats), np.nanargmin(sizes)
        return cls(float(r_hats[highest]), names[highest], float(sizes[fewest]), names[fewest])

    @property
    def faults(self) -> list[str]:
        found = [f"{self.r_hat_of!r} has an R-hat of {self.r_hat:.3f}, not under {R_HAT}"] * (self.r_hat >= R_HAT)
        return found + [f"{self.draws_of!r} has {self.draws:.0f} effective draws of {DRAWS}"] * (self.draws < DRAWS)


class Many(NamedTuple):
    """Of many values of one kind.

    Attributes:
        r_hat: the largest but for the exceptions.
        draws: the harmonic mean of the effective sample sizes.
        unmixed: the mask of the values whose R-hat is too large.
    """

    r_hat: float
    draws: float
    unmixed: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray) -> Many:
        """Ranking every value would cost more than sampling it, so plain moments pick out the worst ones first."""
        unmixed, moving = np.zeros(draws.shape[2], dtype=bool), np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 0)
        if not len(moving):
            return cls(1.0, np.inf, unmixed)
        half = draws.shape[1] // 2
        means = np.concatenate([draws[:, :half].mean(axis=1), draws[:, half:].mean(axis=1)])
        between = means.var(axis=0)[moving] / draws.var(axis=(0, 1))[moving].clip(min=np.finfo(float).tiny)
        allowed = int(EXCEPTIONS * len(moving))
        worst = moving[np.argsort(-between)[: 2 * allowed + _SPARE]]
        r_hats = r_hat(draws[..., worst])
        unmixed[worst] = r_hats >= R_HAT_OF_MANY
        sizes = effective_size(draws[..., moving[:: 1 + len(moving) // _TYPICAL]])
        return cls(float(np.sort(r_hats)[-1 - allowed]), float(1 / np.mean(1 / sizes.clip(min=1))), unmixed)

    def faults(self, name: str) -> list[str]:
        high = f"over {EXCEPTIONS:.0%} of the {name} have an R-hat of {self.r_hat:.2f}, not under {R_HAT_OF_MANY}"
        few = f"the {name} typically have {self.draws:.0f} effective draws of {DRAWS_OF_MANY}"
        return [high] * (self.r_hat >= R_HAT_OF_MANY) + [few] * (self.draws < DRAWS_OF_MANY)


class Convergence(NamedTuple):
    rows: Rows
    many: dict[str, Many]  # by what they are, in the plural

    @property
    def faults(self) -> list[str]:
        """None if the chains have converged."""
        return self.rows.faults + [fault for name, each in self.many.items() for fault in each.faults(name)]

    @property
    def is_near(self) -> bool:
        """Whether chains `k = EXTENSION` times as long should converge.

        They would have about `k` times the effective draws, and an R-hat of `1 + (R-hat - 1) / k`.
        """
        parts: list[tuple[Rows | Many, float, int]] = [(self.rows, R_HAT, DRAWS)]
        parts += [(each, R_HAT_OF_MANY, DRAWS_OF_MANY) for each in self.many.values()]
        return all(
            (found.r_hat - 1) / EXTENSION < r_hat - 1 and found.draws * EXTENSION >= draws
            for found, r_hat, draws in parts
        )

    def describe(self) -> str:
        found = [
            f"{1 - EXCEPTIONS:.0%} of the {name} have an R-hat under {each.r_hat + 0.005:.2f}, and they typically have "
            f"{each.draws:,.0f} effective draws"
            for name, each in self.many.items()
            if np.isfinite(each.draws)
        ]
        rows = f"each row has an R-hat of at most {self.rows.r_hat:.3f}, and {self.rows.draws:,.0f} effective draws"
        return "; ".join([rows] * bool(self.rows.r_hat_of) + found)

    def diagnostics(self) -> dict[str, float]:
        """For TensorBoard."""
        parts: list[Rows | Many] = [self.rows, *self.many.values()]
        return {
            "chains/largest_r_hat": max(each.r_hat for each in parts),
            "chains/fewest_effective_draws": min(each.draws for each in parts),
        }
