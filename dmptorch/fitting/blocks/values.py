"""The block of plain values: couplings, backgrounds, recoveries, shared chances, detection and sources.

Scores and information are in units of trials: in the coordinate `x` with `dx = d alpha / sqrt(variance of a trial)`,
one fully seen trial carries information 1.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmptorch.fitting.block_diagonal import MAX_BLOCK, Blocks, cluster
from dmptorch.fitting.blocks.pressures import spans_of
from dmptorch.fitting.parameters import exposure, free_entries, informed, unit_rate
from dmptorch.fitting.prior import to_angles, trial_variance
from dmptorch.fitting.problem import Problem
from dmptorch.fitting.summaries import FEW, has_own_couplings, is_by_node
from dmptorch.fitting.uncertainty import Draws, Uncertainty
from dmptorch.fitting.variables import Variables
from dmptorch.inference.posterior import Posterior
from dmptorch.kernels.sums import ScoreMap
from dmptorch.models.base import background_of, hazard_of, structure_of
from dmptorch.models.couplings import Bounded

PARTS = {
    "couplings": "hazard",
    "outside": "background",
    "recoveries": "recovery",
    "reaction": "reaction",
    "detection": "detection",
    "sources": "source",
}
"""The modules that can hold plain values, each with its part of the cells."""

_NEAREST = 1e-10  # to a bound, where an angle still has six digits
_SMALLEST_BLOCK = 16  # parameters: the edges into a few neighbours
_CASCADES_PER_PARAMETER = 12  # a block estimated from fewer cascades would understate its information
_FEW_CASCADES = 300  # from more, products of scores tell a standard error to 4%
_TOO_FEW_CASCADES = 100  # from fewer, the inverse of the smallest block errs by over a fifth


class Information(NamedTuple):
    """The log-likelihood's slope and curvature, the latter as `scale * products * scale + diag(added)`."""

    score: np.ndarray
    complete: np.ndarray  # the diagonal if nothing were missing
    products: np.ndarray
    scale: np.ndarray
    added: np.ndarray

    def worth(self, variance: np.ndarray, strength: np.ndarray) -> np.ndarray:
        """The trials that leave this posterior variance, after a prior of that strength."""
        return np.minimum(1 / variance - strength, self.complete).clip(min=0)


class Values:
    """The free entries of the model's `Bounded` modules and of the sources' chances, numbered block by block.

    Args:
        spans: where each part lies among the cells, if a regression has merged some.
        taken: by module, the mask of the entries that are not this block's, as the user stated their priors.
        has_products: whether the engines can give products of scores.

    Attributes:
        members: by module, the numbers of its values in the order of its entries.
        owner: `[C]`, the value that each cell depends on, or -1.
        has_products: whether the products are used. With few cascades they are too rough, and differences serve.
    """

    def __init__(
        self,
        problem: Problem,
        spans: Mapping[str, slice] | None = None,
        taken: Mapping[str, Tensor] | None = None,
        has_products: bool = True,
    ) -> None:
        self.problem = problem
        self.model = model = problem.model
        self.rates = model.continuous
        self.unit_rate = unit_rate(problem)
        self.structure = structure_of(model)
        self.spans = spans or spans_of(self.structure, problem)
        held = dict(model.named_children()) | {"sources": problem.source_chances}
        self.modules = {name: module for name in PARTS if isinstance(module := held.get(name), Bounded)}
        self.free = {name: free_entries(problem, module) for name, module in self.modules.items()}
        for name in self.free.keys() & (taken or {}).keys():
            self.free[name] &= ~(taken or {})[name]
        variables = Variables([module.raw for module in self.modules.values()], list(self.free.values()))
        count = len(variables)
        has_few_cascades = problem.summary.num_cascades < _FEW_CASCADES and not problem.evidence.known.all()
        self.has_products = has_products and count > (FEW if has_few_cascades else 0)
        if self.has_products:
            numbers = self._numbers(variables)
            labels = self._block_labels(problem, self._owners(numbers), count)
            if "reaction" in numbers:  # it trades off against all couplings alike, and not those of one block
                labels[numbers["reaction"][self.free["reaction"]].numpy()] = -1
        else:
            labels = np.arange(count) if count > FEW else np.zeros(count)
        self.blocks = Blocks(labels)
        self.variables = variables.reordered(torch.from_numpy(self.blocks.order))
        numbers = self._numbers(self.variables)
        self.owner = self._owners(numbers)
        self.members = {name: each[each >= 0].numpy() for name, each in numbers.items()}

    def _numbers(self, variables: Variables) -> dict[str, Tensor]:
        """For each module, the number of the value at each of its entries, or -1."""
        blank = [torch.full(module.raw.shape, -1) for module in self.modules.values()]
        filled = variables.fill(blank, torch.arange(len(variables), dtype=torch.float64))
        return {name: each.long() for name, each in zip(self.modules, filled, strict=True)}

    def _owners(self, numbers: dict[str, Tensor]) -> np.ndarray:
        owner = np.full(self.spans["source"].stop, -1)
        for name, module in self.modules.items():
            spread = module.spread(numbers[name]).numpy()
            if name == "couplings":
                edges, steps, _ = shape = self.structure.possible.shape
                by_step = spread.reshape(edges, -1, 1)
                spread = np.broadcast_to(by_step[:, np.arange(steps).clip(max=by_step.shape[1] - 1)], shape)
            owner[self.spans[PARTS[name]]] = spread.ravel()
        return owner

    def receivers(self) -> np.ndarray:
        """`[C]`, the node whose course each owned cell governs. A chance that all nodes share counts as node 0's."""
        topology = self.problem.topology
        receiver = np.zeros(self.spans["source"].stop, dtype=np.int64)
        for name in self.modules.keys() - {"reaction", "detection"}:
            nodes = topology.target if name == "couplings" else np.arange(topology.num_nodes)
            own = receiver[self.spans[PARTS[name]]]
            own[:] = np.repeat(nodes, len(own) // len(nodes))
        return receiver

    def _block_labels(self, problem: Problem, owner: np.ndarray, count: int) -> np.ndarray:
        """A value belongs to a receiver. Receivers merge where a hidden sender or a shared value links them."""
        topology, known = problem.topology, problem.evidence.known
        source, target = topology.source, topology.target
        receiver = self.receivers()
        home = np.zeros(count + 1, dtype=np.int64)
        home[owner] = receiver
        links = [np.stack([source, target])[:, mask & ~known[source]] for mask in (~known[target], known[target])]
        shared = (owner >= 0) & (home[owner] != receiver)
        links.append(np.unique(np.stack([home[owner[shared]], receiver[shared]]), axis=1))
        most = int(np.clip(float(exposure(problem).median()) / _CASCADES_PER_PARAMETER, _SMALLEST_BLOCK, MAX_BLOCK))
        return cluster(np.bincount(home[:-1], minlength=topology.num_nodes), np.hstack(links), most)[home[:-1]]

    def __len__(self) -> int:
        return len(self.variables)

    @property
    def couplings(self) -> np.ndarray:
        """The numbers of the values that are couplings."""
        return self.members.get("couplings", np.zeros(0, dtype=np.int64))

    @cached_property
    def informed_couplings(self) -> np.ndarray:
        """The numbers of those that are no rows, and that the graph lets the data say something about."""
        if not len(self.couplings) or self.are_rows("couplings"):
            return self.couplings[:0]
        module = self.modules["couplings"]
        is_informed = module.first_of_groups(torch.from_numpy(informed(self.problem)))
        is_informed = is_informed.view(-1, *[1] * (module.raw.ndim - 1)).expand(module.raw.shape)
        return self.couplings[is_informed[self.free["couplings"]].numpy()]

    def are_rows(self, name: str) -> bool:
        """Whether a module's values are few, and named in the table. Otherwise they are many of one kind."""
        if name in ("reaction", "detection"):
            return True
        if name == "sources":
            return self.modules[name].is_shared
        is_each_its_own = has_own_couplings(self.model) if name == "couplings" else is_by_node(self.model, name)
        return self.modules[name].raw.numel() <= (1 if is_each_its_own else FEW)

    def share_a_prior(self, name: str) -> bool:
        """Whether a module's values are several of one kind, which tell what such values are like."""
        return len(self.members[name]) > 1 and not self.are_rows(name)

    @cached_property
    def rows(self) -> np.ndarray:
        """The numbers of the values that `are_rows`."""
        own = [numbers for name, numbers in self.members.items() if self.are_rows(name)]
        return np.concatenate([np.zeros(0, dtype=np.int64), *own])

    @property
    def lacks_information(self) -> bool:
        """Whether products of scores cannot tell the information, and the values are too many for differences."""
        problem = self.problem
        has_few_cascades = problem.summary.num_cascades < _TOO_FEW_CASCADES and not problem.evidence.known.all()
        return (has_few_cascades or not self.has_products) and len(self) > max(FEW, len(self.rows))

    @property
    def cautions(self) -> list[str]:
        """About error bars that come from the information."""
        rough = (
            f"{self.problem.summary.num_cascades} cascades with unknown times are too few for the error bars of "
            f"{len(self):,} parameters, which are rough; tie edges together, or sample them with dt.EM(draws=1000)"
        )
        cut = (
            f"{self.blocks.cut:,} couplings lead into nodes that each have over {MAX_BLOCK} of them, and their error "
            "bars are too narrow if some of their senders are nearly always active together; tie such edges together, "
            "or sample them with dt.EM(draws=1000)"
        )
        return [rough] * self.lacks_information + [cut] * bool(self.blocks.cut)

    def read(self) -> np.ndarray:
        return self.inside(self.variables.select(module.values() for module in self.modules.values()).numpy())

    def write(self, values: np.ndarray) -> None:
        raw = torch.from_numpy(values).clone()
        for name, numbers in self.members.items():
            raw[numbers] = self.modules[name].encode(raw[numbers])
        if len(raw):
            self.variables.write(raw)

    def inside(self, values: np.ndarray) -> np.ndarray:
        if self.rates:
            return values.clip(min=_NEAREST**2 * self.unit_rate)
        nearest = max(_NEAREST, *(torch.finfo(module.raw.dtype).eps for module in self.modules.values()), 0.0)
        return values.clip(nearest, 1 - nearest)

    def angles(self, values: np.ndarray) -> np.ndarray:
        return to_angles(values, self.rates)

    def by_module(self, draws: np.ndarray, numbers: np.ndarray | None = None) -> Draws:
        """From `[draws, values]` to the entries of each learned module. With `numbers`, the draws are of only those."""
        column = np.arange(len(self))
        if numbers is not None:
            column[:] = -1
            column[numbers] = np.arange(len(numbers))
        found = {}
        for name, module in self.modules.items():
            own = column[self.members[name]]
            if module.raw.requires_grad and (own >= 0).all() and (len(own) or self.are_rows(name)):
                found[name] = np.repeat(module.values().double().numpy(force=True)[None], len(draws), axis=0)
                found[name][:, self.free[name].numpy()] = draws[:, own]
        return found

    def score_map(self) -> ScoreMap:
        """Each hazard depends on one value at most, so one directional derivative gives every slope."""
        owned = np.append(self.read(), 0)[self.owner]
        cells, slope = owned.copy(), np.ones(len(owned))
        if len(self.couplings):
            with torch.enable_grad():
                alpha = self.model.alpha.detach().requires_grad_()
                hazards = hazard_of(self.model, alpha if alpha.ndim == 2 else alpha.unsqueeze(-1)).flatten()
                pull = torch.ones_like(hazards, requires_grad=True)
                (back,) = torch.autograd.grad((hazards * pull).sum(), alpha, create_graph=True)
                (change,) = torch.autograd.grad(back.sum(), pull)
            own = self.spans["hazard"]
            cells[own], slope[own] = (tensor.double().numpy(force=True) for tensor in (hazards, change))
        if "outside" in self.modules and self.model.susceptibility is not None:
            with torch.enable_grad():
                plain = self.modules["outside"]().detach().requires_grad_()
                scaled = background_of(self.model, plain)
                assert scaled is not None
                (change,) = torch.autograd.grad(scaled.sum(), plain)
            own = self.spans["background"]
            cells[own], slope[own] = (tensor.double().numpy(force=True).ravel() for tensor in (scaled, change))
        variance = trial_variance(cells, self.rates)
        slope = np.divide(slope, variance, out=np.zeros_like(cells), where=variance > 0)
        slope *= np.sqrt(trial_variance(owned, self.rates))
        slopes = np.stack([slope if self.rates else slope * (1 - cells), -slope * cells], axis=1)
        return ScoreMap(np.where(slope != 0, self.owner, -1), slopes, self.blocks.block, self.blocks.row)

    def score(self, score_map: ScoreMap, posterior: Posterior) -> np.ndarray:
        successes, failures = (count.numpy() for count in posterior.counts)
        of_success, of_failure = score_map.slope.T
        return np.bincount(score_map.parameter + 1, successes * of_success + failures * of_failure, len(self) + 1)[1:]

    def information(
        self, score_map: ScoreMap, posterior: Posterior, true_score: np.ndarray | None = None
    ) -> Information:
        """With a `true_score`, as if the posterior's counts had given that."""
        if not len(self):
            return Information(*np.zeros((5, 0)))

        def gathered(values: np.ndarray) -> np.ndarray:
            return np.bincount(score_map.parameter + 1, values, len(self) + 1)[1:]

        successes, failures = (count.numpy() for count in posterior.counts)
        of_success, of_failure = score_map.slope.T
        of_logit = of_success if self.rates else of_success - of_failure
        complete = gathered((failures if self.rates else successes + failures) * -of_failure * of_success).clip(min=0)
        score = self.score(score_map, posterior)
        if not self.has_products:
            return Information(score, complete, np.zeros(score_map.flat_size), 0 * complete, complete)
        assert posterior.products is not None
        assert posterior.curvature is not None
        products = posterior.products.numpy()
        own = products[self.blocks.diagonal]
        curvature = gathered(posterior.curvature.numpy() * of_logit**2)
        if true_score is not None:
            values = self.read()
            bend = 1.0 if self.rates else 1 - 2 * values
            curvature -= (true_score - score) * bend / np.sqrt(trial_variance(values, self.rates))
            score = true_score
        # The diagonal is kept between half of what the products give and the complete information.
        wanted = np.minimum(np.maximum(own + curvature, own / 2), complete).clip(min=0)
        scale = np.sqrt(np.minimum(wanted, own) / own.clip(min=np.finfo(float).tiny))
        return Information(score, complete, products, scale, (wanted - own).clip(min=0))

    def counts_in(self, uncertainty: Uncertainty) -> np.ndarray:
        """`[2, values]`, the successes and trials of each."""
        counts = [earlier_counts(uncertainty, *named) for named in self.modules.items()]
        return np.stack([self.variables.select(each[row] for each in counts).numpy() for row in range(2)])


def earlier_counts(uncertainty: Uncertainty, name: str, module: Bounded) -> Tensor:
    """`[2, *shape]`, the successes and trials that an earlier fit had of each entry of a module."""
    if name == "couplings":
        counts = (uncertainty.successes, uncertainty.trials)
        return torch.stack([module.first_of_groups(torch.from_numpy(each)) for each in counts])
    if name == "outside" and uncertainty.outside is not None:
        return torch.from_numpy(uncertainty.outside)
    return torch.zeros(2, *module.raw.shape, dtype=torch.float64)
