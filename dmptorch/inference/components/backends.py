"""The kernel or the reference of an engine, as the setting asks."""

from __future__ import annotations

import numpy as np

from dmptorch.inference.components.base import ComponentEngine
from dmptorch.inference.components.exact import Blocks, Exact
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.propagation import BeliefPropagation
from dmptorch.inference.components.reference.base import MOST_ENTRIES, Reference
from dmptorch.inference.components.reference.exact import ReferenceExact
from dmptorch.inference.components.reference.propagation import ReferencePropagation
from dmptorch.kernels.beliefs import Convergence


def exact_engine(blocks: Blocks, chosen: np.ndarray) -> ComponentEngine:
    reference = ReferenceExact(blocks, chosen)
    return reference if _serves(reference) else Exact(blocks, chosen)


def propagation_engine(components: Components, chosen: np.ndarray, convergence: Convergence) -> ComponentEngine:
    reference = ReferencePropagation(components, chosen)
    return reference if _serves(reference) else BeliefPropagation(components, chosen, convergence)


def _serves(reference: Reference) -> bool:
    """A component that would not fit into memory needs the kernel, which holds far less."""
    return not reference.setting.accelerated and bool(reference.costs[reference.chosen].max(initial=0) <= MOST_ENTRIES)
