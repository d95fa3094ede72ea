"""The fused kernels as differentiable torch functions. They compute in float64, whatever they are given."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.wiring import Wiring
from dmptorch.kernels import passes, recursion, scatter
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.lanes import NARROW, WIDE, WIDTH
from dmptorch.kernels.scatter import Edges, Filter

_NOTHING = np.zeros((0, 0))


def _array(tensor: Tensor | None) -> np.ndarray:
    return _NOTHING if tensor is None else np.ascontiguousarray(tensor.numpy(force=True), dtype=np.float64)


class Plan:
    """What the fused kernels need to know of a graph."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.max_degree = max(int(np.diff(wiring.ptr).max()), 1)

    def marginals(self, initial: Tensor, edges: Edges, law: Filter, horizon: int) -> Tensor:
        """`[..., N, T + 1]`. Derivatives of the gradient go through the scatter back end, which needs `edges`."""
        return _Marginals.apply(initial, *law, self, edges, horizon)

    def log_likelihood(self, classes: passes.Classes, law: Filter) -> Tensor:
        """The sum of count times log marginal, with no tensor of marginals in between."""
        return _Likelihood.apply(*law, self, classes)


class _Run:
    """One set of couplings, laid out for the kernels."""

    def __init__(self, plan: Plan, law: tuple[Any, ...], horizon: int, width: tuple[int, ...]) -> None:
        self.plan, self.horizon, self.width = plan, horizon, width
        self.gain, self.carry, self.escape = map(_array, law)
        self.table = recursion.tabulate(plan.wiring, self.gain, self.carry)
        self.cost = (len(plan.wiring.twin) + len(plan.wiring.ptr)) * horizon
        self._idle: list[recursion.Setup] = []

    def call(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Run a kernel in memory that no other thread is using."""
        try:
            setup = self._idle.pop()
        except IndexError:
            wiring, degree, taps = self.plan.wiring, self.plan.max_degree, self.gain.shape[2]
            memory = recursion.allocate(wiring, degree, self.horizon, taps, len(self.width))
            setup = recursion.Setup(wiring, self.table, self.escape, *memory, degree, self.width, (0,) * taps)
        answer = kernel(setup, *arguments)
        self._idle.append(setup)
        return answer

    def rows(self, batch: int) -> list[slice]:
        lanes = len(self.width)
        return [slice(low * lanes, high * lanes) for low, high in shares(-(-batch // lanes), self.cost)]

    def blank_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((*self.table.shape[:2], self.gain.shape[2] + 1)), np.zeros(self.escape.shape)

    def gradients(self, work: Callable[[Any], tuple[np.ndarray, np.ndarray]], tasks: list[Any]) -> list[np.ndarray]:
        """The gradients of gain, carry and escape, from the slopes that `work` gives for each task."""
        answers = in_threads(work, tasks)
        slopes, escape = next(answers)
        for more in answers:
            slopes += more[0]
            escape += more[1]
        gain, carry = np.empty(self.gain.shape), np.empty(self.carry.shape)
        recursion.untabulate(self.plan.wiring, slopes, gain, carry)
        return [gain, carry, escape]


class _Marginals(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, initial: Tensor, gain: Tensor, carry: Any, escape: Any, plan: Plan, edges: Edges, horizon: int
    ) -> Tensor:
        chances = _array(initial).reshape(-1, initial.shape[-1])
        run = _Run(plan, (gain, carry, escape), horizon, WIDE if len(chances) > 2 else NARROW)
        out = np.empty((*chances.shape, horizon + 1))
        for _ in in_threads(lambda rows: run.call(passes.marginals, chances[rows], out[rows]), run.rows(len(out))):
            pass
        ctx.save_for_backward(initial, gain, carry, escape)
        ctx.run, ctx.edges, ctx.chances, ctx.fresh = run, edges, chances, len(out) <= len(run.width)
        return torch.from_numpy(out.reshape(*initial.shape, horizon + 1)).to(gain.dtype)

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Any, ...]:
        inputs, run, chances, needed = ctx.saved_tensors, ctx.run, ctx.chances, ctx.needs_input_grad
        if torch.is_grad_enabled() or torch._C._functorch.is_legacy_batchedtensor(pull):
            return (*_through_scatter(ctx, pull), None, None, None)
        given = _array(pull).reshape(*chances.shape, run.horizon + 1)
        of_initial = np.empty(chances.shape) if needed[0] else _NOTHING
        fresh, ctx.fresh = ctx.fresh, False

        def work(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            slopes = run.blank_slopes()
            run.call(passes.adjoint, chances[rows], given[rows], *slopes, of_initial[rows], fresh)
            return slopes

        arrays = [of_initial, *run.gradients(work, run.rows(len(chances)))]
        pairs = zip(arrays, inputs, needed, strict=False)
        return (*(torch.from_numpy(a.reshape(x.shape)) if need else None for a, x, need in pairs), None, None, None)


def _through_scatter(ctx: Any, pull: Tensor) -> list[Tensor | None]:
    """The same gradients, in a form that can itself be differentiated or batched."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, so that an input computed from another one is not counted twice.
        initial, *law = inputs = [None if x is None else x.view_as(x) for x in ctx.saved_tensors]
        assert initial is not None
        out = scatter.marginals(initial.reshape(-1, initial.shape[-1]), ctx.edges, Filter(*law), ctx.run.horizon)  # type: ignore[arg-type]
        out = out.reshape(*initial.shape, -1)
    wanted = [x for x, need in zip(inputs, ctx.needs_input_grad, strict=False) if need and x is not None]
    found = iter(torch.autograd.grad(out, wanted, pull, create_graph=keep_graph, allow_unused=True))
    return [next(found) if need else None for need in ctx.needs_input_grad[: len(inputs)]]


class _Likelihood(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gain: Tensor, carry: Any, escape: Any, plan: Plan, classes: passes.Classes) -> Tensor:
        run = _Run(plan, (gain, carry, escape), int(classes.end.max()), WIDE)
        room = (len(classes.visible) + 3) * WIDTH + 2 * int(np.diff(classes.event_ptr).max())
        values = {}

        def work(packs: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            slopes = run.blank_slopes()
            values[packs] = run.call(passes.likelihood, classes, packs, np.empty(room), *slopes)
            return slopes

        tasks = shares(len(classes.end), run.cost)
        ctx.gradients = [torch.from_numpy(array) for array in run.gradients(work, tasks)]
        return torch.tensor(sum(values[task] for task in tasks), dtype=torch.float64)

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Any, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("the fused likelihood has no second derivative; build the model with backend='scatter'")
        pairs = zip(ctx.gradients, ctx.needs_input_grad, strict=False)
        return (*(pull * gradient if need else None for gradient, need in pairs), None, None)
