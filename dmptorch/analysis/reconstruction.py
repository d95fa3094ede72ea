"""What happened in a cascade."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
import torch
from torch import Tensor

from dmptorch.analysis.fitted import drawn_models, hidden_sources_of, model_of, own_effects
from dmptorch.analysis.histories import History, histories_of
from dmptorch.analysis.outbreak import Outbreaks
from dmptorch.data.cascades import Cascades
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import ConvergenceWarning, FitWarning, InputError, Unsuited, plain, whole
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.sources import HiddenSources
from dmptorch.data.waiting import waiting
from dmptorch.drawing.notebook import as_html
from dmptorch.fitting.result import Result, edge_table
from dmptorch.models import base
from dmptorch.models.occasions import conditioned
from dmptorch.models.process import Process

if TYPE_CHECKING:
    import pandas as pd

_MODELS = (8, 64)  # the fewest and the most draws of a fit's parameters
_MODEL_WORK = 1e8  # edges times steps squared, over those
_UNSETTLED = "belief propagation or sampling did not settle, so the probabilities are rough"
_CALLER = 4  # the stack level of the code that called `reconstruct`


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The outcome of `reconstruct`: posterior probabilities, given what was seen of a cascade.

    Attributes:
        graph: the network.
        times: `[N, T + 1]`, the chances of each node's activation time, with `T` the cascade's end. If its start is
            unknown, time 0 includes what came before.
        transmitted: `[E]`, the chance that the edge carried the activation of its target. Several edges can do so in
            one step. With reinfection, it is the expected number of the target's infections that the edge carried.
        notes: what inference assumed and approximated. With none, the probabilities are exact.
        states: `[N, T, states]`, the chances of each node's state in each step. All are 0 while it is absent.
        state_names: a letter for each state, as in `"SIR"`, or a tuple if some name is longer.
        infectious_states: those that can infect, if nodes do more than activate.
        reinfects: whether a node can be infected more than once.

    Examples:
        >>> found = dt.reconstruct(model, cascades.hide(["b"]), 0)
        >>> found.state_names, found.states.shape
        ('SI', torch.Size([3, 5, 2]))
    """

    graph: Graph
    times: Tensor
    transmitted: Tensor
    notes: tuple[str, ...] = ()
    states: Tensor = field(default_factory=lambda: torch.zeros(0, 0, 2))
    state_names: str | tuple[str, ...] = "SI"
    _draw: Callable[[int, int], list[History]] | None = field(default=None, repr=False)
    infectious_states: tuple[str, ...] = ()
    reinfects: bool = False

    @property
    def sources(self) -> Tensor:
        """`[N]`, each node's chance of having been a source."""
        return self.times[:, 0]

    def sample(self, n: int, seed: int = 0) -> list[History]:
        """Draw whole histories, each with its tree of who infected whom.

        Where the probabilities are exact, so are the draws. Elsewhere they come from weighted simulations or from a few
        Markov chains, and so are not independent.

        Args:
            n: how many histories.
            seed: for the draws.
        """
        if self._draw is None:
            raise InputError("this reconstruction has no model to draw from; take it from dt.reconstruct")
        return self._draw(whole("n", n, 1), whole("seed", seed))

    def to_frame(self) -> pd.DataFrame:
        """Tabulate each node's chance of being `active`, and its likeliest `time` and `infector` with their chances.

        Then come its chances of having been a `source`, and if nodes recover, of being `infectious` in the last step.
        With reinfection, `infector_count` replaces `infector_chance`: the expected number of infections by that node.
        """
        import pandas as pd

        chance, time = (part.numpy() for part in self.times[:, :-1].max(dim=1))
        topology = topology_of(self.graph)
        nodes = pd.DataFrame({"node": list(topology.labels.names), "active": 1 - self.times[:, -1].numpy()})
        nodes["time"] = pd.Series(time, dtype="Int64").mask(chance < 1e-12)
        nodes["time_chance"] = chance
        edges = edge_table(self.graph, chance=self.transmitted).astype({"source": object}).set_axis(topology.target)
        best = edges[edges["chance"] > 1e-12].sort_values("chance", ascending=False, kind="stable")
        best = best[~best.index.duplicated()]
        nodes["infector"] = best["source"]
        nodes["infector_count" if self.reinfects else "infector_chance"] = best["chance"]
        nodes["source"] = self.sources.numpy()
        if self.infectious_states:
            columns = [self.state_names.index(name) for name in self.infectious_states]
            nodes["infectious"] = self.states[:, -1, columns].sum(dim=1).numpy()
        return nodes

    def _repr_html_(self) -> str:
        nodes = self.to_frame()
        nodes = nodes.iloc[np.lexsort([nodes["time"].fillna(0).to_numpy(int), -nodes["active"].round(2)])]
        title = f"Reconstruction: {nodes['active'].sum():,.1f} of {len(nodes):,} nodes are expected to have activated"
        return as_html(title, {"Nodes, the likeliest and earliest first": nodes}, self.notes)


@overload
def reconstruct(  # type: ignore[overload-overlap]
    model: Process | Result,
    cascades: Cascades,
    cascade: list[Any] | range | None = None,
    *,
    hidden_sources: HiddenSources = None,
    seed: int = 0,
) -> list[Reconstruction]: ...


@overload
def reconstruct(
    model: Process | Result, cascades: Cascades, cascade: Any, *, hidden_sources: HiddenSources = None, seed: int = 0
) -> Reconstruction: ...


@waiting("reconstructing")
def reconstruct(
    model: Process | Result,
    cascades: Cascades,
    cascade: Any = None,
    *,
    hidden_sources: HiddenSources = None,
    seed: int = 0,
) -> Reconstruction | list[Reconstruction]:
    """Infer the unknown times and states of a cascade, where it began, and who infected whom.

    It is exact for small groups of unknown nodes, and on trees if a node is infected only once. Elsewhere it weighs
    simulations by the evidence, or runs Markov chains, or on a large network uses belief propagation. The notes say
    which.

    Args:
        model: a process in whole steps. Or a fit, in which case the answer averages over 8 to 64 draws of its
            parameters.
        cascades: what was seen.
        cascade: the name of one in the table that it came from, or else its number. For a list of them, or for all by
            default, the answer is a list.
        hidden_sources: as in `fit`, where all the cascades decide the default. `"one"` finds patient zero. In a large
            outbreak it tries only the likeliest sources, or takes sources to be independent.
        seed: for the sampling.

    Examples:
        >>> one = dt.Cascades.from_times([[0, 1, 3]], horizon=4, labels=["a", "b", "c"]).hide(["b"])
        >>> dt.reconstruct(model, one, 0).times[1].round(decimals=2)  # b activated at 1 or 2
        tensor([0.0000, 0.5000, 0.5000, 0.0000, 0.0000], dtype=torch.float64)
    """
    mean = model_of(model)
    data = base.aligned(mean, cascades)
    base.check_step(mean, data)
    if mean.continuous:
        raise Unsuited(
            f"cascades of {type(mean).__name__} cannot be reconstructed, as unknown times must be whole steps; "
            "use a model such as dt.SI or dt.SIR"
        )
    if not len(data):
        raise InputError("there are no cascades; give at least one")
    is_many = cascade is None or isinstance(cascade, list | range) or getattr(cascade, "ndim", 0) == 1
    numbers = range(len(data)) if cascade is None else cascade_numbers(data, cascade if is_many else [cascade])
    work = max(mean.graph.num_edges, 1) * data.horizon**2 * max(len(numbers), 1)
    models, notes = drawn_models(model, int(np.clip(_MODEL_WORK / work, *_MODELS)), seed)
    found, hidden_sources = [], hidden_sources_of(model, data, hidden_sources)
    for number in numbers:
        ((_, one),) = data.take(np.array([number])).by_origin()
        effects = own_effects(mean, one, hidden_sources, len(models))
        own = [conditioned(each, one, effect) for each, effect in zip(models, effects, strict=True)]
        found.append(_reconstruct(_Task(own, one, hidden_sources, seed), notes))
    return found if is_many else found[0]


class _Task(NamedTuple):
    """One cascade, under some equally likely models."""

    models: list[Process]
    data: Dataset
    hidden_sources: HiddenSources
    seed: int

    def outbreaks(self) -> Iterator[Outbreaks]:
        found, effort = None, 1 / len(self.models)
        for number, model in enumerate(self.models):
            found = Outbreaks(model, self.data, self.hidden_sources, self.seed + number, effort, like=found)
            yield found

    @property
    def end(self) -> int:
        return int(self.data.observation.true_end(self.data.events.end)[0])

    def draw(self, count: int, seed: int) -> list[History]:
        found, graph, scheme = [], self.models[0].graph, base.scheme_of(self.models[0])
        shares = np.array_split(np.arange(count), min(len(self.models), count))
        for share, outbreaks in zip(shares, self.outbreaks(), strict=False):
            found += histories_of(
                graph, scheme, outbreaks.draw(len(share), seed, with_infectors=True), len(share), self.end
            )
            if not outbreaks.is_settled:
                warnings.warn(outbreaks.notes[-1] if outbreaks.notes else _UNSETTLED, ConvergenceWarning, stacklevel=3)
        return [found[place] for place in np.random.default_rng(seed).permutation(count)]


def _reconstruct(task: _Task, notes: list[str]) -> Reconstruction:
    model, data, end = task.models[0], task.data, task.end
    cautions = base.calendar_cautions(model, data.starts, data.events.end)
    notes = [*notes, *cautions]
    sums: list[Any] = [0.0, 0.0, 0.0]
    is_settled = True
    for outbreaks in task.outbreaks():
        marginals = outbreaks.marginals()
        own = marginals.activations[0, :, :end], marginals.states[0, :, :end], marginals.transmitted
        sums = [total + each for total, each in zip(sums, own, strict=True)]
        notes += [*outbreaks.notes, *marginals.notes]
        is_settled &= marginals.is_settled
    for caution in cautions:
        warnings.warn(caution, FitWarning, stacklevel=_CALLER)
    if not is_settled:
        notes.append(_UNSETTLED)
        warnings.warn(_UNSETTLED, ConvergenceWarning, stacklevel=_CALLER)
    activations, states, transmitted = (each.div_(len(task.models)) for each in sums)
    times = torch.cat([activations, 1 - activations.sum(dim=1, keepdim=True)], dim=1).clamp_(0, 1)
    scheme = base.scheme_of(model)
    names = "".join(scheme.compartments) if max(map(len, scheme.compartments)) == 1 else scheme.compartments
    reinfects = not scheme.is_infected_once
    if data.imports is not None and not reinfects:  # messages count a try in the step of the import, which is too late
        imported = np.intersect1d(data.imports.node, data.events.node[data.events.last < data.events.event_end])
        transmitted[np.isin(topology_of(model.graph).target, imported)] = 0
    return Reconstruction(
        graph=model.graph,
        times=times,
        transmitted=transmitted.clamp(0, None if reinfects else 1),
        notes=tuple(dict.fromkeys(notes)),
        states=states.clamp_(0, 1),
        state_names=names,
        reinfects=reinfects,
        _draw=task.draw,
        infectious_states=scheme.infectious if scheme.moves_on else (),
    )


def cascade_numbers(data: Dataset, cascades: Any) -> list[int]:
    names = [str(name) for name in (range(len(data)) if data.names is None else data.names)]
    number = {name: place for place, name in reversed(list(enumerate(names)))}
    for cascade in (wanted := [plain(each) for each in cascades]):
        if str(cascade) not in number:
            raise InputError(f"there is no cascade {cascade!r}; give one such as {names[0]!r}")
    return [number[str(cascade)] for cascade in wanted]
