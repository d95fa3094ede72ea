"""Steering a spread, by gradients through DMP. Each answer is checked by simulation, since loops bias DMP."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.analysis.fitted import drawn_models
from dmptorch.analysis.seeding import improve_seeds
from dmptorch.data.cascades import dataset_of
from dmptorch.data.errors import FitWarning, InputError, real, steps, whole
from dmptorch.data.graph import topology_of
from dmptorch.data.waiting import waiting
from dmptorch.drawing.notebook import as_html
from dmptorch.fitting.descent import Stopping, descend
from dmptorch.fitting.result import Result
from dmptorch.fitting.summaries import named_values
from dmptorch.fitting.variables import Variables
from dmptorch.inference.engines.base import recording_gradients
from dmptorch.models.base import scheme_of
from dmptorch.models.couplings import Bounded
from dmptorch.models.process import Process
from dmptorch.models.simulation import simulate
from dmptorch.runtime.loop import Step, Steps, train

if TYPE_CHECKING:
    import pandas as pd

_SIMULATED_CELLS = 20_000_000  # cascades times nodes
_SHORTLIST = 4  # of the steepest items, whose gain is then computed
_SWAP_ROUNDS = 3  # at most; the search stops once a round swaps nothing
_CHOOSING = 16  # draws of a fit's parameters, over whose mean a choice is made
_JUDGING = 200  # further ones, which tell a standard error to 5%
_SHARING = 20  # each of those gets this fraction of the cascades
_DRAWS = (200, 50_000)  # the fewest and the most cascades that check a design


@dataclass(frozen=True, eq=False)
class Design:
    """A change to a spread, from `choose_seeds`, `choose_edges` or `design_couplings`.

    Each design is checked by simulating 20 million / `N` cascades, but from 200 to 50,000. Given a fit, the choice is
    the best on average over 16 draws of its parameters, and the check averages over 200 others. A choice among edges
    with couplings of their own favours those that were overestimated, and the draws allow for that only as far as the
    learned prior is right.

    A calendar of contacts is taken from its step 0, and couplings from a neural network become plain values.

    A node is reached, or active, from its first activation on. With reinfection or rival infections, DMP is approximate
    even on a tree, so compare `predicted` with `simulated`.

    Attributes:
        model: a copy with the changed couplings, if any changed.
        chosen: the seeds, or the `(source, target)` edges; empty for targets.
        table: each target's chance, or the number of nodes reached with the sources, as DMP `predicted` it and as
            `simulated`, with its `stderr`. Given a fit, `stderr` includes the parameters' uncertainty, and `lower` and
            `upper` are a 95% interval.

    Examples:
        >>> dt.choose_seeds(model, 1, horizon=3).table.columns.tolist()
        ['predicted', 'simulated', 'stderr']
    """

    model: Process
    chosen: list[Any]
    table: pd.DataFrame

    def _repr_html_(self) -> str:
        import pandas as pd

        chosen = pd.DataFrame({"chosen": pd.Series(self.chosen, dtype=object)})
        return as_html("Design", {"Its effect": self.table, "Its seeds or edges": chosen})


@recording_gradients()
@waiting("designing couplings")
def design_couplings(
    model: Process | Result,
    sources: Iterable[Hashable],
    targets: Mapping[tuple[Hashable, int], float],
    *,
    tolerance: float = 0.01,
    seed: int = 0,
) -> Design:
    """Find couplings under which given nodes are active by given times, with given chances.

    It minimises the squared distance from the targets, starting from the model's couplings. Tied couplings stay tied.
    Many sets of couplings usually meet the targets, and this finds one of them, not the smallest change.

    Args:
        model: a process in whole steps. Or a fit, whose other parameters the chances are then averaged over.
        sources: the nodes that start the spread.
        targets: the chance of being active, for each `(node, time)`.
        tolerance: by how much a target may be missed.
        seed: for the simulation that checks the design.

    Warns:
        FitWarning: if the simulation misses a target by over `tolerance` plus three standard errors.

    Raises:
        InputError: if a target is out of reach of any couplings, or if the targets are at odds with each other.

    Examples:
        >>> round(dt.design_couplings(model, ["a"], {("b", 2): 0.75}).model.alpha[0].item(), 2)
        0.5
    """
    import pandas as pd

    fitted, model = model, _own(model)
    initial = _initial(model, sources)
    if not isinstance(targets, Mapping) or not targets or any(not isinstance(k, tuple) or len(k) != 2 for k in targets):
        raise InputError(f"targets is {targets!r:.60}; give a dictionary such as {{('a', 3): 0.5}}")
    node = topology_of(model.graph).labels.locate([name for name, _ in targets], "targets")
    time = np.array([whole(f"the time of the target {key!r}", key[1], 0, 9999) for key in targets])
    wanted = initial.new_tensor([real(f"the target {key!r}", chance, 0, 1) for key, chance in targets.items()])
    couplings = model.couplings
    horizon = int(time.max()) + 1
    assert isinstance(couplings, Bounded)

    has_others = isinstance(fitted, Result) and named_values(fitted.model).keys() > {"couplings"}
    choosing = _draws_of(fitted if has_others else model, seed)[0]

    def active(alpha: Tensor | None = None) -> Tensor:
        chances = [each(initial, horizon, alpha=model.alpha if alpha is None else alpha) for each in choosing]
        return torch.stack(chances).mean(dim=0).cumsum(dim=1)[node, time]

    def refuse(miss: Tensor, found: Tensor, reason: str) -> None:
        if miss.max() > real("tolerance", tolerance):
            worst = int(miss.argmax())
            raise InputError(
                f"the target {wanted[worst]:g} at {list(targets)[worst]!r} is " + reason.format(found[worst])
            )

    least, most = (active(torch.full_like(model.alpha, bound)).detach() for bound in (0, 1))
    refuse(wanted - most, most, "above {:.3g}, which couplings of 1 give; lower it, or allow more time")
    refuse(least - wanted, least, "below {:.3g}, which couplings of 0 give; raise it")
    couplings.assign(couplings.values().detach().clamp(0.01, 0.99))
    variables = Variables([couplings.raw], [torch.ones_like(couplings.raw)])
    train(descend(lambda: [(active() - wanted).square().sum()], variables, Stopping(1e-8, 2000)), [])
    predicted = active().detach()
    refuse((predicted - wanted).abs(), predicted, "at odds with the others, and the best found is {:.3g}; relax some")
    count, simulated = -(-_draws(model) // len(choosing)), np.zeros(len(node))
    for number, each in enumerate(choosing):
        each.couplings = couplings
        drawn = simulate(each, count, horizon, initial=initial, seed=seed + number).without_recoveries()
        simulated += drawn.statistics().marginals.cumsum(dim=1)[node, time].numpy() / len(choosing)
    table = pd.DataFrame(list(targets), columns=["node", "time"]).assign(
        target=wanted.numpy(), predicted=predicted.numpy()
    )
    table = table.assign(simulated=simulated, stderr=np.sqrt(simulated * (1 - simulated).clip(0) / _draws(model)))
    if (miss := (table["simulated"] - table["target"]).abs() - 3 * table["stderr"]).max() > tolerance:
        cause = "loops" if scheme_of(model).is_infected_once else "loops, reinfection or rival infections"
        message = f"{cause} bias DMP here: simulation misses a target by over {miss.max():.2f}; see the design's table"
        warnings.warn(message, FitWarning, stacklevel=4)
    return Design(model, [], table)


@recording_gradients()
@waiting("choosing seeds")
def choose_seeds(model: Process | Result, budget: int, horizon: int = 10, *, seed: int = 0) -> Design:
    """Choose the sources that reach the most nodes.

    The search adds one node at a time. Two gradients through DMP rank all the nodes, one at the present choice and one
    at a softened choice, and only the four steepest of each are run. Up to three rounds then try to swap each for a
    better one. The result is a local optimum.

    DMP misses the short loops that carry a complex contagion. Under `Threshold`, `Rumour` and a process with several
    infections, the search therefore goes on by simulation, and also tries pairs of nodes.

    Args:
        model: a process in whole steps, or a fit, whose uncertainty then enters the choice and the table.
        budget: how many sources.
        horizon: nodes count if they activate before it.
        seed: for the simulations.

    Examples:
        >>> dt.choose_seeds(model, 1, horizon=3).chosen
        ['b']
    """
    fitted, model = model, _own(model)
    horizon = steps(horizon)
    budget = whole("budget", budget, 1, model.graph.num_nodes)
    alpha, (choosing, judging) = model.alpha.detach(), _draws_of(fitted, seed)

    def reached(chosen: Tensor) -> Tensor:
        return torch.stack([_reached(each, chosen, each.alpha.detach(), horizon) for each in choosing]).mean()

    mask = _select(reached, alpha.new_zeros(model.graph.num_nodes), budget)
    if scheme_of(model).reacts:
        soft = torch.full_like(mask, min(0.5, budget / len(mask))).requires_grad_()
        promise = torch.autograd.grad(reached(soft), soft)[0].numpy()
        seeds = improve_seeds(choosing, np.flatnonzero(mask), promise, horizon, seed)
        mask = torch.zeros_like(mask).index_fill(0, torch.from_numpy(seeds), 1)
    return Design(
        model,
        topology_of(model.graph).labels.take(np.flatnonzero(mask)),
        _judged(model, judging, mask, horizon, seed),
    )


@recording_gradients()
@waiting("choosing edges")
def choose_edges(
    model: Process | Result,
    sources: Iterable[Hashable] | None,
    budget: int,
    horizon: int = 10,
    *,
    factor: float = 0.0,
    seed: int = 0,
) -> Design:
    """Choose the edges to weaken, so that the fewest nodes are reached. It searches as `choose_seeds` does.

    Args:
        model: a process in whole steps, or a fit, whose uncertainty then enters the choice and the table.
        sources: the nodes that start the spread. With `None`, each does so with the chance `1/N`.
        budget: how many directed edges. Cutting a link both ways costs two, even in a tied model.
        horizon: nodes count if they activate before it.
        factor: what is left of a weakened coupling, below 1. The default removes the edge.
        seed: for the simulations.

    Examples:
        >>> dt.choose_edges(model, ["a"], 1, horizon=3).chosen
        [('a', 'b')]
    """
    fitted, model = model, _own(model)
    horizon = steps(horizon)
    initial = _initial(model, sources)
    budget = whole("budget", budget, 1, model.graph.num_edges)
    alpha = model.alpha.detach()
    if real("factor", factor, 0, 1) == 1:
        raise InputError("factor is 1, which weakens nothing; give less")

    choosing, judging = _draws_of(fitted, seed)

    def weakened(chosen: Tensor, model: Process) -> Tensor:
        return model.alpha.detach() * (1 - (1 - factor) * chosen).view(-1, *[1] * (alpha.ndim - 1))

    def spared(chosen: Tensor) -> Tensor:
        return -torch.stack([_reached(each, initial, weakened(chosen, each), horizon) for each in choosing]).mean()

    mask = _select(spared, alpha.new_zeros(len(alpha)), budget)
    for each in (model, *judging):
        each.couplings = Bounded(weakened(mask, each))
    chosen = [model.graph.edges[edge] for edge in np.flatnonzero(mask)]
    return Design(model, chosen, _judged(model, judging, initial, horizon, seed))


def _select(value: Callable[[Tensor], Tensor], mask: Tensor, budget: int) -> Tensor:
    """Raise `value` of a mask with `budget` ones: add the best item in turn, then swap each for a better one.

    One gradient ranks all items, where a greedy search would evaluate each. It is taken at a slightly softened
    mask, since at a hard one an item that matters only once it is wholly on has no slope.
    """

    def add_best(*also: int) -> int:
        soft = mask.lerp(torch.full_like(mask, 0.5), min(0.5, budget / len(mask))).requires_grad_()
        slopes = [
            torch.autograd.grad(value(at), at)[0] - 1e300 * mask.double()
            for at in (mask.clone().requires_grad_(), soft)
        ]
        free = min(_SHORTLIST, int((mask == 0).sum()))
        items = list(dict.fromkeys([*also, *torch.cat([slope.topk(free).indices for slope in slopes]).tolist()]))
        gains = [value(mask.index_fill(0, torch.tensor(item), 1)).item() for item in items]
        best = next(item for item, gain in zip(items, gains, strict=True) if gain >= max(gains) - 1e-9)
        mask[best] = 1
        return best

    def search() -> Steps:
        for _ in range(budget):
            add_best()
            yield Step(-value(mask).item(), 0.0)
        for _ in range(_SWAP_ROUNDS):
            swapped = False
            for item in np.flatnonzero(mask).tolist():
                mask[item] = 0
                swapped |= add_best(item) != item
            yield Step(-value(mask).item(), 0.0)
            if not swapped:
                break
        return None

    train(search(), [])
    return mask


def _draws_of(fitted: Process | Result, seed: int) -> tuple[list[Process], list[Process]]:
    """Draws from a fit's posterior to choose by, and others to judge by. A plain model is its own one, and has none."""
    models, notes = drawn_models(fitted, _CHOOSING + _JUDGING, seed)
    if len(models) == 1 and notes:
        warnings.warn(notes[0], FitWarning, stacklevel=5)
    if len(models) == 1:
        return [_own(fitted)], []
    models = [_own(each) for each in models]
    choosing = copy.deepcopy(models[:_CHOOSING])
    # So few draws would miss each coupling's mean by a quarter of its error, and the choice would follow that noise.
    mean, own = (torch.stack([each.alpha.detach() for each in some]).mean(dim=0) for some in (models, choosing))
    for each in choosing:
        each.couplings = Bounded((each.alpha.detach() * (mean / own).nan_to_num(1.0, 1.0)).clamp(max=1))
    return choosing, models[-_JUDGING:]


def _own(model: Process | Result) -> Process:
    """A copy on the CPU, with plain couplings."""
    model = model.model if isinstance(model, Result) else model
    if not isinstance(model, Process) or model.continuous:
        raise InputError(
            f"the model is a {type(model).__name__}; give one in whole steps, such as result.model of dt.SI"
        )
    model = copy.deepcopy(model).cpu().double().requires_grad_(False)
    if not isinstance(model.couplings, Bounded):
        model.couplings = Bounded(model.alpha)
    model.couplings.requires_grad_(True)
    return model


def _initial(model: Process, sources: Iterable[Hashable] | None) -> Tensor:
    nodes = model.graph.num_nodes
    if sources is None:
        return torch.full((nodes,), 1 / nodes, dtype=torch.float64)
    return torch.zeros(nodes, dtype=torch.float64).index_fill(
        0, torch.from_numpy(topology_of(model.graph).labels.locate(sources, "sources")), 1
    )


def _reached(model: Process, initial: Tensor, alpha: Tensor, horizon: int) -> Tensor:
    return (1 - model(initial, horizon, alpha=alpha)[:, -1]).sum()


def _draws(model: Process) -> int:
    return int(np.clip(_SIMULATED_CELLS // model.graph.num_nodes, *_DRAWS))


def _judged(model: Process, judging: list[Process], initial: Tensor, horizon: int, seed: int) -> pd.DataFrame:
    """The number of nodes reached, under the model or on average under draws of its parameters."""
    import pandas as pd

    def sizes(model: Process, count: int, seed: int) -> np.ndarray:
        return np.diff(dataset_of(simulate(model, count, horizon, initial=initial, seed=seed)).events.ptr)

    row = {"predicted": _reached(model, initial, model.alpha, horizon).item()}
    if not judging:
        drawn = sizes(model, _draws(model), seed)
        return pd.DataFrame([row | {"simulated": drawn.mean(), "stderr": drawn.std() / len(drawn) ** 0.5}])
    each = max(_draws(model) // _SHARING, _DRAWS[0] // 2)
    drawn = np.stack([sizes(other, each, seed) for other in judging])  # one seed, so they differ by their parameters
    means, noise = drawn.mean(axis=1), drawn.mean(axis=0).std() / each**0.5
    stderr = np.hypot(means.std(), noise)
    lower, upper = means.mean() + (np.quantile(means, [0.025, 0.975]) - means.mean()) * stderr / max(
        means.std(), 1e-300
    )
    return pd.DataFrame([row | {"simulated": means.mean(), "stderr": stderr, "lower": lower, "upper": upper}])
