"""The fused kernels as differentiable torch functions. They compute in float64, whatever they are given."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmptorch.data.errors import require
from dmptorch.data.wiring import Wiring
from dmptorch.inference.dmp import scatter
from dmptorch.inference.dmp.filters import Filter
from dmptorch.inference.dmp.scatter import Edges
from dmptorch.kernels import passes, recursion
from dmptorch.kernels.jit import in_threads, shares
from dmptorch.kernels.lanes import NARROW, WIDE, WIDTH

_NOTHING = np.zeros((0, 0))
_FEW_ROWS = 2  # initial conditions, up to which one lane at a time is faster than eight
_WORK_PER_TASK = (
    600_000  # of the likelihood: each task has slopes of its own for every edge, which less would not repay
)


def _array(tensor: Tensor | None) -> np.ndarray:
    """Call it with gradients off, as they are inside an autograd function."""
    if tensor is None:
        return _NOTHING
    return np.ascontiguousarray((tensor if tensor.dtype is torch.float64 else tensor.double()).numpy())


class FusedDMP:
    """What the fused kernels need to know of a graph."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.max_degree = max(int(np.diff(wiring.ptr).max()), 1)
        self.size = len(wiring.twin) + len(wiring.ptr)

    def __deepcopy__(self, memo: dict[int, Any]) -> FusedDMP:
        return self

    def marginals(self, initial: Tensor, edges: Callable[[], Edges], taps: Filter, horizon: int) -> Tensor:
        """`[..., N, T + 1]`. Derivatives of the gradient go through the scatter back end, which needs the `edges`."""
        return _apply_marginals((self, edges, horizon), initial, *taps[:3])

    def log_likelihood(self, classes: passes.Classes, taps: Filter) -> Tensor:
        """The sum of count times log marginal, with no tensor of marginals in between."""
        return _Likelihood.apply(*taps[:3], self, classes)


class _Run:
    """One set of couplings, laid out for the kernels."""

    def __init__(self, dmp: FusedDMP, taps: tuple[Any, ...], horizon: int, width: tuple[int, ...]) -> None:
        self.dmp = dmp
        self.horizon = horizon
        self.width = width
        self.gain, self.carry, self.escape = map(_array, taps)
        _, rows, ages = self.gain.shape
        wiring = dmp.wiring
        self.table = np.empty((rows, len(wiring.twin), 2 + 2 * ages))
        recursion.tabulate(wiring.incoming, wiring.twin, self.gain, self.carry, self.table)
        self.cost = dmp.size * horizon
        self._idle: list[recursion.Setup] = []

    def call(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Run a kernel in memory that no other thread is using."""
        try:
            setup = self._idle.pop()
        except IndexError:
            wiring = self.dmp.wiring
            degree = self.dmp.max_degree
            taps = self.gain.shape[2]
            integers, floats = recursion.allocate(
                len(wiring.ptr), len(wiring.twin), degree, self.horizon, taps, len(self.width)
            )
            setup = recursion.Setup(wiring, self.table, self.escape, integers, floats, degree, self.width, (0,) * taps)
        answer = kernel(setup, *arguments)
        self._idle.append(setup)
        return answer

    def rows(self, batch: int) -> list[slice]:
        lanes = len(self.width)
        if batch <= lanes:
            return [slice(None)]
        return [slice(low * lanes, high * lanes) for low, high in shares(-(-batch // lanes), self.cost)]

    def blank_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((*self.table.shape[:2], self.gain.shape[2] + 1)), np.zeros(self.escape.shape)

    def gradients(self, work: Callable[[Any], tuple[np.ndarray, np.ndarray]], tasks: list[Any]) -> list[np.ndarray]:
        """The gradients of gain, carry and escape, from the slopes that `work` gives for each task."""
        answers = in_threads(work, tasks) if len(tasks) > 1 else map(work, tasks)
        slopes, escape = next(answers)
        for more in answers:
            slopes += more[0]
            escape += more[1]
        gain, carry = np.empty(self.gain.shape), np.empty(self.carry.shape)
        recursion.untabulate(self.dmp.wiring.incoming, self.dmp.wiring.twin, slopes, gain, carry)
        return [gain, carry, escape]


class _Marginals(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: tuple[FusedDMP, Any, int], initial: Tensor, *taps: Any) -> Tensor:
        dmp, edges, horizon = job
        shaped = _array(initial)
        chances = shaped.reshape(-1, shaped.shape[-1])
        run = _Run(dmp, taps, horizon, WIDE if len(chances) > _FEW_ROWS else NARROW)
        out = np.empty((*chances.shape, horizon + 1))
        if single := len(out) <= len(run.width):
            valid = run.call(passes.marginals, chances, out)
        else:
            valid = all(in_threads(lambda r: run.call(passes.marginals, chances[r], out[r]), run.rows(len(out))))
        if not valid:
            require("initial", shaped, (shaped >= 0) & (shaped <= 1), "give a probability from 0 to 1")
        ctx.save_for_backward(initial, *taps)
        ctx.state = run, edges, chances, shaped.shape
        ctx.fresh = single
        result = torch.from_numpy(out.reshape(*shaped.shape, horizon + 1))
        return result if initial.dtype is torch.float64 else result.to(initial.dtype)

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Any, ...]:
        inputs = ctx.saved_tensors
        needed = ctx.needs_input_grad[1:]
        run, edges, chances, shape = ctx.state
        if torch.is_grad_enabled() or _is_batched(pull):
            return None, *_through_scatter(inputs, needed, edges(), pull)
        given = _array(pull).reshape(*chances.shape, run.horizon + 1)
        of_initial = np.empty(chances.shape) if needed[0] else _NOTHING
        fresh, ctx.fresh = ctx.fresh, False

        def work(rows: slice) -> tuple[np.ndarray, np.ndarray]:
            slopes = run.blank_slopes()
            run.call(passes.adjoint, chances[rows], given[rows], *slopes, of_initial[rows], fresh)
            return slopes

        arrays = run.gradients(work, run.rows(len(chances)))
        arrays.insert(0, of_initial.reshape(shape) if needed[0] else of_initial)
        return None, *[torch.from_numpy(array) if need else None for array, need in zip(arrays, needed, strict=True)]


# The Python wrapper of `apply` only serves torch.func, which never gets here, and takes 5% of a small graph's time.
_apply_marginals = super(torch.autograd.Function, _Marginals).apply  # type: ignore[misc]


def _is_batched(tensor: Tensor) -> bool:
    """Whether it stands for many values, under either kind of `vmap`."""
    functorch = torch._C._functorch  # noqa: SLF001
    return functorch.is_legacy_batchedtensor(tensor) or functorch.is_functorch_wrapped_tensor(tensor)


def _through_scatter(saved: tuple[Any, ...], needed: tuple[bool, ...], edges: Edges, pull: Tensor) -> list[Any]:
    """The same gradients, in a form that can itself be differentiated or batched."""
    keep_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, so that an input computed from another one is not counted twice.
        inputs: list[Any] = [None if x is None else x.view_as(x) for x in saved]
        initial, *parts = inputs
        out = scatter.marginals(initial.reshape(-1, initial.shape[-1]), edges, Filter(*parts), pull.shape[-1] - 1)
        out = out.reshape(*initial.shape, -1)
    wanted = [x for x, need in zip(inputs, needed, strict=True) if need]
    found = iter(torch.autograd.grad(out, wanted, pull, create_graph=keep_graph, allow_unused=True))
    return [next(found) if need else None for need in needed]


class _Likelihood(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gain: Tensor, carry: Any, escape: Any, dmp: FusedDMP, classes: passes.Classes) -> Tensor:
        run = _Run(dmp, (gain, carry, escape), int(classes.end.max()), WIDE)
        room = (len(classes.visible) + 3) * WIDTH + 2 * int(np.diff(classes.event_ptr).max())
        values = {}

        def work(packs: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
            slopes = run.blank_slopes()
            values[packs] = run.call(passes.likelihood, classes, packs, np.empty(room), *slopes)
            return slopes

        tasks = shares(len(classes.end), run.cost, _WORK_PER_TASK)
        ctx.gradients = [torch.from_numpy(array) for array in run.gradients(work, tasks)]
        return torch.tensor(sum(values[task] for task in tasks), dtype=torch.float64)

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Any, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("the fused likelihood has no second derivative; build the model with backend='scatter'")
        pairs = zip(ctx.gradients, ctx.needs_input_grad, strict=False)
        return (*(pull * gradient if need else None for gradient, need in pairs), None, None)
