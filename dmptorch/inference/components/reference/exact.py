"""The exact likelihood of small components in plain torch, by the forward pass over their joint states."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.wiring import pointers, spans
from dmptorch.inference.components.exact import Blocks
from dmptorch.inference.components.layout import Components
from dmptorch.inference.components.reference.base import Reference
from dmptorch.inference.components.reference.chances import LogChances, log_scatter
from dmptorch.inference.components.reference.moves import Slots, weigh_moves

_OPERATIONS_PER_ENTRY = 4  # of the kernel, which does not hold the transitions


class ReferenceExact(Reference):
    """Before each step, the joint state `x` is a vertex of each member's trellis. Given it, they move independently:

        F_{t+1}(y) = sum_x F_t(x) prod_i w_i(x_i -> y_i | x)

    The weights of all steps are found at once. Only that sum runs step by step.

    Args:
        blocks: `Blocks.of` the components.
    """

    def __init__(self, blocks: Blocks, chosen: np.ndarray) -> None:
        super().__init__(blocks.components, chosen)
        self.blocks = blocks

    @property
    def costs(self) -> np.ndarray:
        return self.blocks.costs / _OPERATIONS_PER_ENTRY

    def shapes(self, chosen: np.ndarray) -> np.ndarray:
        return (self.components.end[chosen] << 32) + self.components.size[chosen]

    def solve(self, chosen: np.ndarray, chances: LogChances, leak: Tensor) -> tuple[Tensor, Tensor]:
        layout, states = self.components.tables, _JointStates.of(self.components, chosen)
        slots = states.slots()
        vertices = layout.vertices[slots.vertex]
        choices = (vertices["last_arc"] - vertices["first_arc"]).astype(np.int64)
        slot, arcs = np.repeat(np.arange(len(choices)), choices), layout.arcs[spans(vertices["first_arc"], choices)]
        of_arcs = weigh_moves(self.components, slots, slot, arcs, chances, leak[chances.tensor(slots.component)])

        # A joint state's number is its component's first, plus each member's digit times its stride.
        members, first_arc = states.item.shape[1], pointers(choices)
        next_layer = slots.step[slot] + 1, slots.component[slot], slot % members
        digit = arcs["after"] - states.low[next_layer]
        onward = digit * states.stride[next_layer]

        # A transition from `start` to `target` takes an arc for each member in turn.
        start = np.arange(len(choices) // members)
        target = states.first[slots.step[start * members] + 1, slots.component[start * members]]
        weight = of_arcs.new_zeros(len(start))
        for member in range(members):
            own = start * members + member
            parent, arc = np.repeat(np.arange(len(own)), choices[own]), spans(first_arc[own], choices[own])
            start, target = start[parent], target[parent] + onward[arc]
            weight = weight[chances.tensor(parent)] + of_arcs[chances.tensor(arc)]

        step, in_step = slots.step[start * members], states.sizes.sum(axis=1)
        sizes = np.bincount(step).tolist()
        starts, targets = (chances.tensor(each).split(sizes) for each in (start - pointers(in_step)[step], target))
        last = chances.tensor(np.repeat(np.arange(len(chosen)), states.sizes[-1]))
        forward = of_arcs.new_zeros(len(chosen))
        for before, after, own_weight, count in zip(
            starts, targets, weight.split(sizes), in_step[1:].tolist(), strict=True
        ):
            forward = log_scatter(forward[before] + own_weight, after, count)
        return log_scatter(forward, last, len(chosen)), torch.zeros_like(leak, dtype=torch.bool)


class _JointStates(NamedTuple):
    """Of components with one end `T` and one size. They are listed by step and component, the first member fastest."""

    item: np.ndarray  # [components, members]
    low: np.ndarray  # [T + 1, components, members], the member's first vertex before that step
    width: np.ndarray  # likewise, how many it has
    stride: np.ndarray  # likewise, between the numbers of joint states that differ by one of those
    sizes: np.ndarray  # [T + 1, components], the numbers of joint states
    first: np.ndarray  # likewise, the number of the component's first among those of the step

    @classmethod
    def of(cls, components: Components, chosen: np.ndarray) -> _JointStates:
        layout, item = components.tables, components.items_of(chosen).reshape(len(chosen), -1)
        layer = layout.items["first_layer"][item] + np.arange(components.end[chosen[0]] + 1)[:, None, None]
        width = layout.layers[layer + 1] - layout.layers[layer]
        count = width.prod(axis=2)
        return cls(
            item, layout.layers[layer], width, width.cumprod(axis=2) // width, count, count.cumsum(axis=1) - count
        )

    def slots(self) -> Slots:
        """The members of each joint state before the end."""
        count, members = self.sizes[:-1].ravel(), self.item.shape[1]
        step, component = layer = np.divmod(np.repeat(np.arange(len(count)), count), len(self.item))
        vertex = self.low[layer] + spans(0 * count, count)[:, None] // self.stride[layer] % self.width[layer]
        return Slots(self.item[component].ravel(), vertex.ravel(), step.repeat(members), component.repeat(members))
