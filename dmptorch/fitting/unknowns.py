"""The free couplings, background rates, recoveries, reactions and chances of sources, and the information about them.

Scores and information are in units of trials: in the coordinate `x` with `dx = d alpha / sqrt(variance of a trial)`,
one fully seen trial carries information 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmptorch.fitting.blocks import MAX_BLOCK, Blocks, cluster
from dmptorch.fitting.parameters import exposure, free_entries, unit_rate
from dmptorch.fitting.prior import to_angles, trial_variance
from dmptorch.fitting.problem import Problem
from dmptorch.fitting.uncertainty import Draws, Uncertainty
from dmptorch.fitting.variables import Variables
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.posterior import Posterior
from dmptorch.kernels.sums import ScoreMap
from dmptorch.models.base import dynamics_of, structure_of
from dmptorch.models.couplings import Bounded

# The part of the cells that each module holds.
_PARTS = {"outside": "background", "recoveries": "recovery", "reaction": "reaction", "sources": "source"}
_NEAREST = 1e-10  # to a bound, where an angle still has six digits
_SMALLEST_BLOCK = 16  # parameters: the edges into a few neighbours
_CASCADES_PER_PARAMETER = 12  # a block estimated from fewer cascades would understate its information
_MOST_DIFFERENCED = 12  # unknowns, each of which costs two evaluations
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


class Unknowns:
    """The couplings, background, recoveries, reaction and sources as `Variables`, numbered block by block.

    Attributes:
        modules: those of the five that hold plain values.
        members: for each of them, the numbers of its unknowns in the order of its entries.
        parameter: `[C]`, the unknown that each cell of the dynamics depends on, or -1.
        model_cells: how many of those cells are the model's own. The sources' follow.
        is_differenced: whether the cascades are too few to tell the information, and differences of scores must.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.model = model = problem.model
        self.rates = model.continuous
        self.unit_rate = unit_rate(problem)
        self.structure = structure_of(model)
        recoveries = getattr(model, "recoveries", None)
        named = {
            "couplings": model.couplings,
            "outside": model.outside,
            "recoveries": recoveries,
            "reaction": problem.learned_modules.get("reaction"),
            "sources": problem.source_chances,
        }
        self.names = [name for name, module in named.items() if isinstance(module, Bounded)]
        self.modules = [module for module in named.values() if isinstance(module, Bounded)]
        self.model_cells = self.structure.first_cells["source"]
        self.node_of_cells = self.structure.node_of_cells(model.graph.num_nodes, problem.source_chances is not None)
        variables = Variables([m.raw for m in self.modules], [free_entries(problem, m) for m in self.modules])
        owner = self._owners(self._numbers(variables))
        has_few_cascades = problem.summary.num_cascades < _FEW_CASCADES and not problem.evidence.known.all()
        self.is_differenced = has_few_cascades and 0 < len(variables) <= _MOST_DIFFERENCED
        if self.is_differenced:
            self.blocks = Blocks(np.zeros(len(variables)))
        else:
            labels = self._block_labels(problem, owner, len(variables))
            if "reaction" in self.names:  # it trades off against all couplings alike, which `ridges` allows for
                labels[self._numbers(variables)[self.names.index("reaction")].numpy()] = -1
            self.blocks = Blocks(labels)
        self.variables = variables.reordered(torch.from_numpy(self.blocks.order))
        numbers = self._numbers(self.variables)
        self.parameter = self._owners(numbers)
        self.members = [each[each >= 0].numpy() for each in numbers]

    def _numbers(self, variables: Variables) -> list[Tensor]:
        """For each module, the unknown at each of its entries, or -1."""
        blank = [torch.full(module.raw.shape, -1) for module in self.modules]
        return [each.long() for each in variables.fill(blank, torch.arange(len(variables), dtype=torch.float64))]

    def _owners(self, numbers: list[Tensor]) -> np.ndarray:
        shape = self.structure.possible.shape
        owner = np.full(self.structure.possible.size + len(self.node_of_cells), -1)
        of_edges = owner[: self.structure.possible.size].reshape(shape)
        for name, module, each in zip(self.names, self.modules, numbers, strict=True):
            spread = module.spread(each).numpy()
            if module is not self.model.couplings:
                owner[self.structure.first_cells[_PARTS[name]] :][: len(spread)] = spread
            else:
                by_step = spread.reshape(shape[0], -1, 1)
                of_edges[:] = by_step[:, np.arange(shape[1]).clip(max=by_step.shape[1] - 1)]
        return owner

    def _block_labels(self, problem: Problem, owner: np.ndarray, count: int) -> np.ndarray:
        """An unknown belongs to a receiver. Receivers merge where a hidden sender or a shared value links them."""
        topology, known = problem.topology, problem.evidence.known
        source, target = topology.source, topology.target
        edge_cells = self.structure.possible.size
        receiver = np.concatenate([np.repeat(target, edge_cells // len(target)), self.node_of_cells])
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
    def lacks_information(self) -> bool:
        """Whether the cascades are too few to tell the information, and the unknowns too many for differences."""
        problem = self.problem
        has_few_cascades = problem.summary.num_cascades < _TOO_FEW_CASCADES and not problem.evidence.known.all()
        return has_few_cascades and len(self) > _MOST_DIFFERENCED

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
        return self.inside(self.variables.select(module.values() for module in self.modules).numpy())

    def write(self, values: np.ndarray) -> None:
        if self.modules:
            self.variables.write(self.modules[0].encode(torch.from_numpy(values)))

    def inside(self, values: np.ndarray) -> np.ndarray:
        if self.rates:
            return values.clip(min=_NEAREST**2 * self.unit_rate)
        nearest = max(_NEAREST, *(torch.finfo(module.raw.dtype).eps for module in self.modules), 0.0)
        return values.clip(nearest, 1 - nearest)

    def angles(self, values: np.ndarray) -> np.ndarray:
        return to_angles(values, self.rates)

    def dynamics(self) -> Dynamics:
        return self.problem.dynamics(self.structure)

    def by_module(self, draws: np.ndarray) -> Draws:
        """From `[draws, unknowns]` to the values of each module that has any."""
        found = {}
        for name, module, numbers in zip(self.names, self.modules, self.members, strict=True):
            if len(numbers):
                found[name] = np.repeat(module.values().double().numpy(force=True)[None], len(draws), axis=0)
                found[name][:, free_entries(self.problem, module).numpy()] = draws[:, numbers]
        return found

    def score_map(self) -> ScoreMap:
        """Each hazard depends on one unknown at most, so one directional derivative gives every slope."""
        with torch.enable_grad():
            alpha = self.model.alpha.detach().requires_grad_()
            hazards = dynamics_of(self.model, alpha).cells
            pull = torch.ones_like(hazards, requires_grad=True)
            (back,) = torch.autograd.grad((hazards * pull).sum(), alpha, create_graph=True)
            (change,) = torch.autograd.grad(back.sum(), pull)
        cells, slope = (tensor.double().numpy(force=True) for tensor in (hazards, change))
        if (sources := self.problem.source_chances) is not None:
            cells = np.append(cells, sources().numpy(force=True))
        slope = np.append(slope[: self.structure.possible.size], np.ones(len(cells) - self.structure.possible.size))
        variance = trial_variance(cells, self.rates)
        slope = np.divide(slope, variance, out=np.zeros_like(cells), where=variance > 0)
        slope *= np.sqrt(trial_variance(np.append(self.read(), 0)[self.parameter], self.rates))
        slopes = np.stack([slope if self.rates else slope * (1 - cells), -slope * cells], axis=1)
        return ScoreMap(np.where(slope != 0, self.parameter, -1), slopes, self.blocks.block, self.blocks.row)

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
        assert posterior.products is not None
        assert posterior.curvature is not None

        def gathered(values: np.ndarray) -> np.ndarray:
            return np.bincount(score_map.parameter + 1, values, len(self) + 1)[1:]

        successes, failures = (count.numpy() for count in posterior.counts)
        of_success, of_failure = score_map.slope.T
        of_logit = of_success if self.rates else of_success - of_failure
        complete = gathered((failures if self.rates else successes + failures) * -of_failure * of_success).clip(min=0)
        products = posterior.products.numpy()
        own = products[self.blocks.diagonal]
        score = self.score(score_map, posterior)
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
        """`[2, unknowns]`, the successes and trials of each."""
        counts = [earlier_counts(uncertainty, *named) for named in zip(self.names, self.modules, strict=True)]
        return np.stack([self.variables.select(each[row] for each in counts).numpy() for row in range(2)])


def earlier_counts(uncertainty: Uncertainty, name: str, module: Bounded) -> Tensor:
    """`[2, *shape]`, the successes and trials that an earlier fit had of each entry of a module."""
    if name == "couplings":
        counts = (uncertainty.successes, uncertainty.trials)
        return torch.stack([module.first_of_groups(torch.from_numpy(each)) for each in counts])
    if name == "outside" and uncertainty.outside is not None:
        return torch.from_numpy(uncertainty.outside)
    return torch.zeros(2, *module.raw.shape, dtype=torch.float64)
