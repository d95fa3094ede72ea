"""The log-likelihood as Newton steps see it: its value, slope and curvature at a point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from dmptorch.fitting.parameters import free_variables
from dmptorch.fitting.prior import from_angles
from dmptorch.fitting.problem import Problem
from dmptorch.fitting.unknowns import Information, Unknowns
from dmptorch.inference.dynamics import Dynamics
from dmptorch.inference.plan import Plan
from dmptorch.inference.posterior import Posterior, Query
from dmptorch.models.base import duration_laws, dynamics_of
from dmptorch.models.couplings import Bounded

Infer = Callable[[Dynamics, Query], Posterior]

_DIFFERENCE = 0.1  # the step of a finite difference, in the standard errors that complete data would leave
_PROFILE_PRIOR = 2.0  # the information that a flat prior on a profile has about the root of an entry
_FAINT_PRIOR = 0.01  # about any other parameter: a standard deviation of 10
_SHAPE_PRIOR = 1.0  # about a duration's shape, which hardly changes beyond 1 and -1
_MOST_BORDERED = 64  # parameters, as in the longest profile


class Point(NamedTuple):
    values: np.ndarray
    posterior: Posterior
    information: Information


class Border(NamedTuple):
    """What a few other parameters, such as a profile, add to the information `H` about the unknowns.

    The whole matrix is `[[H, B], [B', C]]`.

    Attributes:
        response: `[P, K]`, `-inverse(H) B`: how the unknowns' optimum follows the other parameters.
        root: `[K, K]`, a square root of their covariance, which is `inverse(C - B' inverse(H) B)`.
    """

    response: np.ndarray
    root: np.ndarray

    @property
    def added_variance(self) -> np.ndarray:
        """Of each unknown, since the other parameters are not known."""
        return np.square(np.einsum("pk,kj->pj", self.response, self.root)).sum(axis=1)


class Surface:
    """Evaluates a plan at values of the `unknowns`. The `others` are the model's remaining parameters.

    The observed information is the complete one minus the posterior variance of the score (Louis's identity). Many
    cascades estimate it by the products of their scores. With few, it is the derivative of the score, which `refresh`
    takes by finite differences, and which is then held as a share of the complete information.
    """

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem = problem
        self.plan = plan
        self.unknowns = Unknowns(problem)
        self.others = free_variables(problem, without=self.unknowns.modules, summed=False)
        self.observed_share = np.eye(len(self.unknowns)) if self.unknowns.is_differenced else None

    def at(self, values: np.ndarray, infer: Infer) -> Point:
        self.unknowns.write(values)
        score_map = self.unknowns.score_map()
        posterior = self.problem.total(infer(self.unknowns.dynamics(), Query(scores=score_map)))
        return self._with_share(Point(values, posterior, self.unknowns.information(score_map, posterior)))

    def near(self, point: Point, values: np.ndarray, infer: Infer) -> Point:
        """As `at`, but `infer` gives only the counts. The rest changes slowly, and is kept from a `point` close by."""
        self.unknowns.write(values)
        successes, failures = self.problem.total(infer(self.unknowns.dynamics(), Query())).counts
        posterior = replace(point.posterior, successes=successes, failures=failures)
        return self._with_share(
            Point(values, posterior, self.unknowns.information(self.unknowns.score_map(), posterior))
        )

    def slope(self, values: np.ndarray, infer: Infer) -> np.ndarray:
        """The score alone."""
        self.unknowns.write(values)
        posterior = self.problem.total(infer(self.unknowns.dynamics(), Query()))
        return self.unknowns.score(self.unknowns.score_map(), posterior)

    def slope_of_others(self, posterior: Posterior) -> np.ndarray:
        """The log-likelihood's gradient in them, at the parameters that the model holds."""
        if not len(self.others):
            return np.zeros(0)
        score = posterior.score(self.unknowns.dynamics())[: self.unknowns.model_cells]
        model = self.problem.model
        return self.others.differentiate(lambda: [dynamics_of(model).cells.cpu().double() @ score])[1].numpy()

    def refresh(self, point: Point) -> Point:
        """The same point, with the information taken anew if it comes from differences."""
        if self.observed_share is None:
            return point
        unknowns = self.unknowns
        angles = unknowns.angles(point.values)
        root = np.sqrt(point.information.complete + 1)
        columns = []
        for number, step in enumerate(_DIFFERENCE / root):
            ends = np.tile(angles, (2, 1))
            ends[:, number] += -step, step
            values = unknowns.inside(from_angles(ends, unknowns.rates))
            below, above = (self.at(end, self._precise).information.score for end in values)
            columns.append((below - above) / np.diff(unknowns.angles(values)[:, number]).clip(min=step / 2))
        share = np.stack(columns) / np.outer(root, root)
        eigenvalues, vectors = np.linalg.eigh((share + share.T) / 2)
        self.observed_share = (vectors * eigenvalues.clip(0, 1)) @ vectors.T
        unknowns.write(point.values)
        return self._with_share(point)

    @property
    def learns_profile(self) -> bool:
        """Whether the `others` are one profile, and nothing else."""
        delays = getattr(self.problem.model, "delays", None)
        return isinstance(delays, Bounded) and len(self.others) == len(delays.raw) > 1 and delays.raw.requires_grad

    @property
    def has_border(self) -> bool:
        """Whether the `others` shape the hazard of plain couplings, and are few enough for an evaluation each."""
        return isinstance(self.problem.model.couplings, Bounded) and 0 < len(self.others) <= _MOST_BORDERED

    def border(self, point: Point, inverse: np.ndarray) -> Border | None:
        """By finite differences. `inverse` is that of the unknowns' information, with their prior."""
        if not self.has_border:
            return None
        centre = self.others.read()
        size = float(centre.square().mean().sqrt()) if self.learns_profile else 1.0
        steps = _DIFFERENCE * size / self.others.scale

        def slopes(shift: torch.Tensor) -> np.ndarray:
            self.others.write(centre + shift)
            found = self.at(point.values, self._precise)
            return np.append(found.information.score, self.slope_of_others(found.posterior))

        shifted = np.stack([slopes(shift) for shift in steps.diag()], axis=1)
        information = (slopes(0 * centre)[:, None] - shifted) / steps.numpy()
        cross, own = np.split(information, [len(point.values)])
        response = -np.stack([self.unknowns.blocks.times(inverse, column) for column in cross.T], axis=1)
        left = own + np.einsum("pk,pj->kj", cross, response)
        across, prior = np.eye(len(centre)), _FAINT_PRIOR
        if self.learns_profile:
            along = centre.numpy() / np.linalg.norm(centre.numpy())  # scaling the whole profile changes nothing
            across, prior = across - np.outer(along, along), _PROFILE_PRIOR / size**2
        eigenvalues, vectors = np.linalg.eigh(across @ (left + left.T) @ across / 2)
        if (bounds := self._bounded_shapes()).any():
            eigenvalues, vectors = np.linalg.eigh((vectors * eigenvalues.clip(min=0)) @ vectors.T + np.diag(bounds))
        return Border(response, across @ vectors / np.sqrt(eigenvalues.clip(min=0) + prior))

    def _bounded_shapes(self) -> np.ndarray:
        """The information that its bounds give about each of the `others` that is the shape of a duration's law."""
        laws = {law.raw for law in duration_laws(self.problem.model).values()}
        each = (
            torch.tensor([0.0, _SHAPE_PRIOR]) if p in laws else torch.zeros(p.shape) for p in self.others.parameters
        )
        return self.others.select(each).numpy()

    @cached_property
    def _precise(self) -> Infer:
        """Differences need messages that have settled well, and no noise from sampling."""
        plan = self.plan.sharpened()
        return plan.infer if plan.sampler is None else plan.approximate

    def _with_share(self, point: Point) -> Point:
        if self.observed_share is None:
            return point
        information = point.information
        scale = np.sqrt(information.complete)
        return point._replace(
            information=information._replace(products=self.observed_share.ravel(), scale=scale, added=0 * scale)
        )
