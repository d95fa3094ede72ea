"""What inference says about the hazards."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dmptorch.kernels.ledger import Scoring


def flat_size(scoring: Scoring) -> int:
    return int(scoring.row[-1]) + len(scoring.row) if len(scoring.row) else 0


@dataclass(frozen=True)
class Evidence:
    """Sums over cascades. Those of disjoint receivers, or of disjoint cascades, add.

    The information about the parameters' logits is `products + diag(extra)`, where `products` is never negative.
    """

    value: float  # the log-likelihood
    counts: np.ndarray  # [cells, 2], expected successes and trials; for rates, the trials are time
    products: np.ndarray  # as in `Ledger`
    extra: np.ndarray  # [cells], before the chain rule from each cell's logit
    unsettled: float = 0.0  # cascades in packs whose messages still moved
    uncaused: float = 0.0  # activations that nothing in the model can explain

    def __add__(self, other: Evidence) -> Evidence:
        return Evidence(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))
