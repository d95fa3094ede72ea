"""How well some chains agree, and draws that allow for what they leave open."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmptorch.fitting.prior import from_angles, to_angles
from dmptorch.fitting.uncertainty import student_factor

UNMIXED = 1.3
"""The R-hat from which the chains are plainly in different places."""
MANY_UNMIXED = 0.1
"""The share of the parameters on which they may be."""

_DOUBTFUL = 1.2  # the R-hat from which their spread is not trusted to be the posterior's


class Agreement(NamedTuple):
    """For each parameter, from the first and second halves of all chains (Gelman and Rubin's split R-hat).

    Attributes:
        r_hat: the standard deviation of all draws, over that within a half.
        effective: the independent draws that would tell the mean as well.
    """

    r_hat: np.ndarray
    effective: np.ndarray

    @classmethod
    def of(cls, draws: np.ndarray, rates: bool) -> Agreement:
        """From `[chains, draws, parameters]`, with an even number of draws."""
        return cls.of_unbounded(to_angles(draws, rates))

    @classmethod
    def of_unbounded(cls, draws: np.ndarray) -> Agreement:
        halves = draws.reshape(2 * len(draws), draws.shape[1] // 2, -1)
        within = halves.var(axis=1, ddof=1).mean(axis=0)
        between = halves.mean(axis=1).var(axis=0, ddof=1)
        count = halves.shape[0] * halves.shape[1]
        whole = within * (1 - 1 / halves.shape[1]) + between
        moves = (within > 0) & (between > 0)
        r_hat = np.sqrt(np.divide(whole, within, out=np.ones_like(whole), where=moves))
        effective = np.divide(len(halves) * whole, between, out=np.full_like(whole, count), where=moves)
        return cls(r_hat, effective.clip(max=count))

    @property
    def error(self) -> float:
        """That sampling leaves in the means: the root mean square, in posterior standard deviations."""
        return float(np.mean(1 / self.effective)) ** 0.5

    @property
    def unmixed_share(self) -> float:
        return float(np.mean(self.r_hat > UNMIXED))

    def diagnostics(self) -> dict[str, float]:
        """For TensorBoard."""
        return {"chains/largest_r_hat": float(self.r_hat.max()), "chains/unmixed_share": self.unmixed_share}

    def widened(self, draws: np.ndarray, rates: bool, fallback: np.ndarray | None) -> np.ndarray:
        """`[draws, parameters]`, spread so that their 95% range is that of Student's t with so few effective draws.

        Args:
            fallback: a standard deviation of each angle, which is the least where the chains disagree.
        """
        angles = to_angles(draws, rates)
        centre = angles.mean(axis=0)
        freedom = (self.effective / 2).clip(min=3)  # the halves of one chain are not independent
        factor = student_factor(freedom)
        if fallback is not None:
            least = fallback / angles.std(axis=0).clip(min=np.finfo(float).tiny)
            factor = np.where(self.r_hat > _DOUBTFUL, np.maximum(factor, least), factor)
        return from_angles(centre + factor * (angles - centre), rates, reflect=True)
