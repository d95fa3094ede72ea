"""A process that the user declares by its transitions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from dmptorch.data.graph import Graph
from dmptorch.inference.scheme import Chance, Exit, Scheme, Transmission
from dmptorch.models.base import PROGRESSION_SUFFIX, duration_exit
from dmptorch.models.couplings import Bounded, node_values, repeated
from dmptorch.models.durations import Duration
from dmptorch.models.dynamics.staged import Staged
from dmptorch.models.transitions import Infection, Progression, Transition, checked_sources, states_of

_SI = (Infection("S", "I", by="I"),)


class Compartments(Staged):
    """A process with any states, such as a disease with a silent stage, or two strains.

    States are in the order of their first mention, and nodes begin in the first. To activate is to leave that for the
    first time. All nodes move at once, given the states of the step before. The background adds to the hazard of the
    first infection. A positive test means any state that can infect.

    A fit learns the chances and the shares, in rows such as `chance[A->R]` and `share[E->A]`, and each duration that
    was given as a mean, as `duration[I][mean]`. To keep the chances and the shares fixed, call
    `model.reaction.requires_grad_(False)`.

    Args:
        graph: the network.
        alpha: the couplings: one for all edges, `[E]`, a `Regression`, or another form that `Process` lists.
        tied: which edges share a coupling: `True` for the two directions of a link, `"all"`, or a type for each edge.
        backend: `"auto"`, `"fused"` or `"scatter"`, as in `Process`.
        transitions: a list of `Infection` and `Progression`; by default those of `SI`.
        sources: the state in which a source begins, or several with their fixed shares; by default the one that the
            first infection leads to.
        **options: `background`, `contacts` and `susceptibility`, as in `Process`.

    Attributes:
        transitions, sources: as declared. A fit's values are in its `coefficients()`.

    Examples:
        >>> steps = [dt.Infection("S", "I", by="I"), dt.Progression("I", {"R": 0.9, "D": 0.1}, chance=0.25)]
        >>> dt.Compartments(graph, 0.4, transitions=steps).state_names
        ('S', 'I', 'R', 'D')
    """

    def __init__(
        self,
        graph: Graph | None = None,
        alpha: Any = 0.5,
        tied: Any = False,
        backend: str = "auto",
        *,
        transitions: Sequence[Transition] = _SI,
        sources: str | Mapping[str, float] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(graph, alpha, tied, backend, **options)
        self._states = states_of(transitions)
        self.transitions = tuple(transitions)
        self.sources = checked_sources(sources, self.transitions, self._states)
        self._infections = [each for each in self.transitions if isinstance(each, Infection)]
        self._progressions = [each for each in self.transitions if isinstance(each, Progression)]
        self._weights = sorted({weight for each in self._infections for weight in each.weights.values()} - {0.0})
        values = []
        for number, each in enumerate(self._progressions):
            if each.chance is None:
                self.add_module(f"stage{number}_law", Duration(f"duration[{each.before}]", each.duration))
            elif each.plain_chance is None:
                by_node = node_values(f"chance[{each.title}]", each.chance, self.graph, rates=False)
                self.add_module(f"stage{number}{PROGRESSION_SUFFIX}", by_node)
            else:
                rivals = (other for other in self._progressions[: number + 1] if other.before == each.before)
                values.append(_given_no_earlier([other.plain_chance or 0.0 for other in rivals])[-1])
            values += _given_no_earlier(list(each.shares.values()))[:-1]
        if values:
            self.reaction = Bounded(torch.tensor(values, dtype=torch.float64))

    def hazard(self, chance: Tensor) -> Tensor:
        """Give `1 - (1 - chance) ** w` for each of the senders' distinct weights `w`, from the least.

        Args:
            chance: `[..., E, steps]`, the couplings in each step.
        """
        columns = [chance if weight == 1 else repeated(chance, chance.new_tensor(weight)) for weight in self._weights]
        return torch.stack(columns, dim=-1)

    def _scheme(self) -> Scheme:
        transmissions = []
        for each in self._infections:
            senders = tuple((name, self._weights.index(weight)) for name, weight in each.weights.items() if weight)
            transmissions.append(Transmission(each.before, each.after, senders))
        return Scheme(self._states, tuple(transmissions), self._exits(), tuple(self.sources.items()))

    def _exits(self) -> tuple[Exit, ...]:
        """One for each progression. `reaction` holds its chance, if that is one number, and then its shares."""
        exits, used, regressions = [], 0, 0
        for number, each in enumerate(self._progressions):
            if each.chance is None:
                own = duration_exit(self, getattr(self, f"stage{number}_law"), each.before, *each.shares)
            elif each.plain_chance is None:
                chance = Chance("progression", regressions * self.graph.num_nodes)
                own = Exit(each.before, tuple(each.shares), (chance,))
                regressions += 1
            else:
                own = Exit(each.before, tuple(each.shares), (Chance("reaction", used),))
                used += 1
            shares = tuple(Chance("reaction", used + place) for place in range(len(each.shares) - 1))
            exits.append(own._replace(shares=shares))
            used += len(shares)
        return tuple(exits)

    def _reaction_rows(self, values: Tensor) -> tuple[list[str], Tensor]:
        rows, entries = {}, iter(values.unbind(dim=-1))
        stays = dict.fromkeys(self._states, values.new_ones(()))
        for each in self._progressions:
            if each.plain_chance is not None:
                leaves = next(entries)
                rows[f"chance[{each.title}]"] = stays[each.before] * leaves
                stays[each.before] = stays[each.before] * (1 - leaves)
            *earlier, last = each.shares
            left = values.new_ones(())
            for name in earlier:
                goes = next(entries)
                rows[f"share[{each.before}->{name}]"] = left * goes
                left = left * (1 - goes)
            if earlier:
                rows[f"share[{each.before}->{last}]"] = left
        return list(rows), torch.stack(list(rows.values()), dim=-1)


def _given_no_earlier(chances: list[float]) -> list[float]:
    """From the chances of some exclusive outcomes, to that of each given none of those before it."""
    lefts = [1 - sum(chances[:place]) for place in range(len(chances))]
    return [min(chance / left, 1.0) if left > 0 else 0.5 for chance, left in zip(chances, lefts, strict=True)]
