"""The free couplings and background rates of a model, and the information about them.

Scores and information are in units of trials: in the coordinate `x` with `dx = d alpha / sqrt(variance of a trial)`,
one fully seen trial carries information 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmptorch.fitting.blocks import MAX_BLOCK, Blocks, cluster
from dmptorch.fitting.parameters import exposure, free_entries
from dmptorch.fitting.prior import Prior, to_angles, trial_variance
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.uncertainty import Uncertainty
from dmptorch.fitting.variables import Variables
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.posterior import Posterior
from dmptorch.kernels.sums import ScoreMap
from dmptorch.models.base import dynamics_of, structure_of
from dmptorch.models.couplings import Bounded

_NEAREST = 1e-10  # to a bound, where an angle still has six digits
_SMALLEST_BLOCK = 16  # parameters: the edges into a few neighbours
_CASCADES_PER_PARAMETER = 12  # a block estimated from fewer cascades would understate its information
_WORTH_KNOWING = 0.3  # trials, which take a tenth off a uniform prior's variance; for a rate, expected transmissions
_FAINT_PRIOR = 1e-4  # trials, which only keep a singular block invertible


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
    """The `Variables` of the couplings and the background as values and not angles, numbered block by block.

    Attributes:
        modules: those of the two that hold plain values.
        members: for each of them, the numbers of its unknowns in the order of its entries.
        parameter: `[C]`, the unknown that each cell of the dynamics depends on, or -1.
    """

    def __init__(self, problem: Problem) -> None:
        self.model = model = problem.model
        self.rates = model.continuous
        self.structure = structure_of(model)
        self.modules = [module for module in (model.couplings, model.outside) if isinstance(module, Bounded)]
        variables = Variables([m.raw for m in self.modules], [free_entries(problem, m) for m in self.modules])
        owner = self._owners(self._numbers(variables))
        self.blocks = Blocks(self._block_labels(problem, owner, len(variables)))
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
        of_edges = np.full(shape, -1)
        of_nodes = np.full(self.model.graph.num_nodes * self.structure.has_background, -1)
        for module, each in zip(self.modules, numbers, strict=True):
            spread = module.spread(each).numpy()
            if module is self.model.outside:
                of_nodes = spread
            else:
                by_step = spread.reshape(shape[0], -1, 1)
                of_edges[:] = by_step[:, np.arange(shape[1]).clip(max=by_step.shape[1] - 1)]
        return np.concatenate([of_edges.ravel(), of_nodes])

    def _block_labels(self, problem: Problem, owner: np.ndarray, count: int) -> np.ndarray:
        """An unknown belongs to a receiver. Receivers merge where a hidden sender or a shared value links them."""
        topology, known = problem.topology, problem.evidence.known
        source, target = topology.source, topology.target
        edge_cells = self.structure.possible.size
        receiver = np.concatenate([np.repeat(target, edge_cells // len(target)), np.arange(len(owner) - edge_cells)])
        home = np.zeros(count + 1, dtype=np.int64)
        home[owner] = receiver
        links = [np.stack([source, target])[:, mask & ~known[source]] for mask in (~known[target], known[target])]
        shared = (owner >= 0) & (home[owner] != receiver)
        links.append(np.unique(np.stack([home[owner[shared]], receiver[shared]]), axis=1))
        most = int(np.clip(float(exposure(problem).median()) / _CASCADES_PER_PARAMETER, _SMALLEST_BLOCK, MAX_BLOCK))
        return cluster(np.bincount(home[:-1], minlength=topology.num_nodes), np.hstack(links), most)[home[:-1]]

    def __len__(self) -> int:
        return len(self.variables)

    def read(self) -> np.ndarray:
        return self.inside(self.variables.select(module.values() for module in self.modules).numpy())

    def write(self, values: np.ndarray) -> None:
        if self.modules:
            self.variables.write(self.modules[0].encode(torch.from_numpy(values)))

    def inside(self, values: np.ndarray) -> np.ndarray:
        nearest = max(_NEAREST, *(torch.finfo(module.raw.dtype).eps for module in self.modules), 0.0)
        return values.clip(nearest, np.inf if self.rates else 1 - nearest)

    def angles(self, values: np.ndarray) -> np.ndarray:
        return to_angles(values, self.rates)

    @torch.no_grad()
    def dynamics(self) -> Dynamics:
        """The model's, as engines take them."""
        return self.structure.inside(dynamics_of(self.model).cells.cpu())

    def score_map(self) -> ScoreMap:
        """Each hazard depends on one unknown at most, so one directional derivative gives every slope."""
        with torch.enable_grad():
            alpha = self.model.alpha.detach().requires_grad_()
            hazards = dynamics_of(self.model, alpha).cells
            pull = torch.ones_like(hazards, requires_grad=True)
            (back,) = torch.autograd.grad(hazards, alpha, pull, create_graph=True)
            (change,) = torch.autograd.grad(back.sum(), pull)
        cells, slope = (tensor.double().numpy(force=True) for tensor in (hazards, change))
        slope[self.structure.possible.size :] = 1
        variance = trial_variance(cells, self.rates)
        slope = np.divide(slope, variance, out=np.zeros_like(cells), where=variance > 0)
        slope *= np.sqrt(trial_variance(np.append(self.read(), 0)[self.parameter], self.rates))
        slopes = np.stack([slope if self.rates else slope * (1 - cells), -slope * cells], axis=1)
        return ScoreMap(np.where(slope != 0, self.parameter, -1), slopes, self.blocks.block, self.blocks.row)

    def information(self, score_map: ScoreMap, posterior: Posterior) -> Information:
        if not len(self):
            return Information(*np.zeros((5, 0)))
        assert posterior.products is not None
        assert posterior.curvature is not None

        def gathered(values: np.ndarray) -> np.ndarray:
            return np.bincount(score_map.parameter + 1, values, len(self) + 1)[1:]

        successes, failures = (count.numpy() for count in posterior.counts)
        of_success, of_failure = score_map.slope.T
        of_logit = of_success if self.rates else of_success - of_failure
        complete = gathered((failures if self.rates else successes + failures) * -of_failure * of_success)
        products = posterior.products.numpy()
        own = products[self.blocks.diagonal]
        # The diagonal is kept between half of what the products give and the complete information.
        wanted = np.minimum(np.maximum(own + gathered(posterior.curvature.numpy() * of_logit**2), own / 2), complete)
        wanted = wanted.clip(min=0)
        scale = np.sqrt(np.minimum(wanted, own) / own.clip(min=np.finfo(float).tiny))
        score = gathered(successes * of_success + failures * of_failure)
        return Information(score, complete, products, scale, (wanted - own).clip(min=0))

    def counts_in(self, uncertainty: Uncertainty) -> np.ndarray:
        """`[2, unknowns]`, the successes and trials of each."""
        counts = []
        for row, of_edges in enumerate((uncertainty.successes, uncertainty.trials)):
            parts = [self.modules[0].first_of_groups(torch.from_numpy(of_edges))]
            for module in self.modules[1:]:
                outside = uncertainty.outside
                parts.append(torch.zeros(module.raw.shape) if outside is None else torch.from_numpy(outside[row]))
            counts.append(self.variables.select(parts).numpy())
        return np.stack(counts)

    def assess(self, findings: Findings, information: Information, counts: np.ndarray, prior: Prior) -> None:
        """Record what the data on each unknown are worth, as `counts [2, unknowns]` of successes and trials."""
        couplings, *others = self.modules

        def placed(values: np.ndarray, frozen: Tensor | float) -> list[np.ndarray]:
            """On the edges, and on the entries of any background. `frozen` fills in."""
            blank = [torch.as_tensor(frozen).expand(couplings.raw.shape), *(torch.zeros(m.raw.shape) for m in others)]
            filled = self.variables.fill(blank, torch.from_numpy(values).double())
            return [part.numpy() for part in (couplings.spread(filled[0]), *filled[1:])]

        successes = placed(counts[0], couplings.values())
        trials = placed(counts[1], np.inf)
        outside = np.stack([successes[1], trials[1]]) if others else None
        findings.uncertainty = Uncertainty(successes[0], trials[0], prior, self.rates, outside)
        determined = placed(self._determined(information, counts[1]), 1.0)[0]
        findings.determined = determined.reshape(len(determined), -1).max(axis=1) > 0

    def _determined(self, information: Information, trials: np.ndarray) -> np.ndarray:
        """Which unknowns the data say something about by themselves, and not only in a combination with others."""
        blocks = self.blocks
        unit = float(np.median(self.read())) if self.rates and len(self) else 1.0
        faint = np.full(len(self), _FAINT_PRIOR / unit)
        alone = 1 / blocks.inverse(information.products, information.scale, faint)[blocks.diagonal]
        own = information.products[blocks.diagonal] * information.scale**2 + information.added
        barely_confounded = trials > own / 4
        return (trials * unit > _WORTH_KNOWING) & ((alone * unit > _WORTH_KNOWING) | barely_confounded)
