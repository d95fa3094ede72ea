"""Callbacks that show a fit as it runs: a progress bar, and TensorBoard."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from tqdm import tqdm

from dmptorch.io.atomic import PathLike
from dmptorch.models.process import Process
from dmptorch.runtime.event_file import EventFile
from dmptorch.runtime.figures import against_diagonal, pixels
from dmptorch.runtime.loop import Callback, Outcome, Step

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

    def __init__(self, log_dir: PathLike, model: Process, truth: Tensor | None, scored: Tensor) -> None:
        from torch.utils.tensorboard import summary

        self.file = EventFile(log_dir)
        self.summary = summary
        self.model = model
        self.truth = truth
        self.scored = scored

    def __call__(self, iteration: int, step: Step) -> None:
        shown = [
            self.summary.scalar("objective", step.objective),
            self.summary.scalar("gradient_norm", step.gradient_norm),
        ]
        if self.truth is not None:
            shown.append(self.summary.scalar("error", self._error(self.truth)))
        if iteration < 10 or iteration % 10 ** (len(str(iteration)) - 1) == 0:
            shown.append(self._histogram())
        self.file.add(iteration, *shown)

    def finish(self, outcome: Outcome, settings: dict[str, Any], marginals: Callable[[], Figure] | None) -> None:
        shown = [self._histogram(), *([] if marginals is None else [self._image("marginals", marginals())])]
        metrics = {
            "objective": outcome.history[-1][0],
            "seconds": outcome.seconds,
            "converged": outcome.failure is None,
        }
        if self.truth is not None:
            metrics["error"] = self._error(self.truth)
            true, learned = (values[self.scored].flatten().numpy() for values in (self.truth, self._alpha()))
            figure = against_diagonal(true, learned, "true", "learned", f"Couplings, mean error {metrics['error']:.3g}")
            shown.append(self._image("true_vs_learned", figure))
        settings = {key: v if type(v) in (bool, int, float, str) else str(v) for key, v in settings.items()}
        final = {f"final/{key}": float(value) for key, value in metrics.items()}
        shown += [*self.summary.hparams(settings, final), *(self.summary.scalar(*item) for item in final.items())]
        self.file.add(len(outcome.history) - 1, *shown)

    def close(self) -> None:
        self.file.close()

    @torch.no_grad()
    def _alpha(self) -> Tensor:
        return self.model.alpha.cpu()

    def _error(self, truth: Tensor) -> float:
        return float((self._alpha() - truth)[self.scored].abs().mean())

    def _histogram(self) -> Any:
        return self.summary.histogram("couplings", self._alpha().float(), bins=40)  # a range of roundings has no bins

    def _image(self, tag: str, figure: Figure) -> Any:
        return self.summary.image(tag, pixels(figure), dataformats="HWC")
