"""Callbacks that show a fit as it runs: a progress bar, and TensorBoard."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from tqdm import tqdm

from dmptorch.data.errors import InputError
from dmptorch.models.process import Process
from dmptorch.training.figures import against_diagonal
from dmptorch.training.loop import Callback, Outcome, Step

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@contextmanager
def progress_bar(name: str, show: bool | None) -> Iterator[Callback]:
    """On stderr; by default only when that is a terminal."""
    with tqdm(desc=name, unit=" it", disable=None if show is None else not show, leave=False) as bar:

        def update(iteration: int, step: Step) -> None:
            if not bar.disable:
                bar.set_postfix_str(f"objective {step.objective:.8g}, gradient {step.gradient_norm:.2g}", refresh=False)
                bar.update()

        yield update


class Board:
    """Writes the same TensorBoard tags for every method.

    Args:
        truth: the true couplings, if known.
        scored: the edges over which the error is a mean.
    """

    def __init__(self, log_dir: str | os.PathLike[str], model: Process, truth: Tensor | None, scored: Tensor) -> None:
        from torch.utils.tensorboard import SummaryWriter

        try:
            os.makedirs(log_dir, exist_ok=True)
            if not os.access(log_dir, os.W_OK):
                raise PermissionError(13, "Permission denied")
        except OSError as error:
            raise InputError(f"cannot log to {log_dir}: {error.strerror}; give a folder that can be written") from error
        self.writer = SummaryWriter(os.fspath(log_dir), max_queue=1000, flush_secs=5)
        self.model, self.truth, self.scored = model, truth, scored

    def __call__(self, iteration: int, step: Step) -> None:
        self.writer.add_scalar("objective", step.objective, iteration, new_style=True, double_precision=True)
        self.writer.add_scalar("gradient_norm", step.gradient_norm, iteration)
        if self.truth is not None:
            self.writer.add_scalar("error", self._error(self.truth), iteration)
        if iteration < 10 or iteration % 10 ** (len(str(iteration)) - 1) == 0:
            self._histogram(iteration)

    def finish(self, outcome: Outcome, settings: dict[str, Any], marginals: Callable[[], Figure]) -> None:
        last = len(outcome.history) - 1
        self._histogram(last)
        self.writer.add_figure("marginals", marginals(), last, close=False)
        metrics = {
            "objective": outcome.history[-1][0],
            "seconds": outcome.seconds,
            "converged": outcome.failure is None,
        }
        if self.truth is not None:
            metrics["error"] = self._error(self.truth)
            true, learned = (values[self.scored].flatten().numpy() for values in (self.truth, self._alpha()))
            figure = against_diagonal(true, learned, "true", "learned", f"Couplings, mean error {metrics['error']:.3g}")
            self.writer.add_figure("true_vs_learned", figure, last, close=False)
        settings = {key: v if type(v) in (bool, int, float, str) else str(v) for key, v in settings.items()}
        self.writer.add_hparams(settings, {f"final/{key}": float(v) for key, v in metrics.items()}, run_name=".")

    def close(self) -> None:
        self.writer.close()

    @torch.no_grad()
    def _alpha(self) -> Tensor:
        return self.model.alpha.cpu()

    def _error(self, truth: Tensor) -> float:
        return float((self._alpha() - truth)[self.scored].abs().mean())

    def _histogram(self, iteration: int) -> None:
        self.writer.add_histogram("couplings", self._alpha(), iteration, bins=40)  # type: ignore[arg-type]
