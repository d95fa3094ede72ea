"""Callbacks that show a fit as it runs: a progress bar, and TensorBoard."""

from __future__ import annotations

import html
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from tqdm import tqdm

from dmptorch.data.waiting import ticking
from dmptorch.io.atomic import PathLike
from dmptorch.models.process import Process
from dmptorch.runtime.event_file import EventFile
from dmptorch.runtime.figures import truth_figure
from dmptorch.runtime.loop import Callback, Outcome, Step

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawing = Callable[[], "Axes"]
"""Makes a new figure."""

_MARKUP = re.compile(r"([\\`*_\[\]])")


@contextmanager
def progress_bar(name: str, show: bool | None) -> Iterator[Callback]:
    """On stderr; by default only when that is a terminal."""
    with (
        tqdm(desc=name, unit=" it", disable=None if show is None else not show, leave=False, miniters=0) as bar,
        ticking(bar),
    ):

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
        parameters: gives the present values of the shared parameters, by name.
        validation: gives the present loss on held-out cascades, if there are some.
    """

    def __init__(
        self,
        log_dir: PathLike,
        model: Process,
        truth: Tensor | None,
        scored: Tensor,
        parameters: Callable[[], dict[str, float]],
        validation: Callable[[], float] | None,
    ) -> None:
        from torch.utils.tensorboard import summary

        self.file = EventFile(log_dir)
        self.summary = summary
        self.model = model
        self.truth = truth
        self.scored = scored
        self.parameters = parameters
        self.validation = validation

    def __call__(self, iteration: int, step: Step) -> None:
        """What is costly is logged at the iterations 0 to 9, then 10, 20 and so on to 90, then 100, 200 and so on."""
        values = {"objective": step.objective, "gradient_norm": step.gradient_norm} | self._parameters()
        if self.truth is not None:
            values["error"] = self._error(self.truth)
        if step.diagnostics is not None:
            values |= step.diagnostics()
        is_due = iteration % 10 ** (len(str(iteration)) - 1) == 0
        if is_due and self.validation is not None:
            values["loss/validation"] = self.validation()
        self.file.add(iteration, *self._scalars(values), *([self._histogram()] if is_due else []))

    def finish(
        self,
        outcome: Outcome,
        settings: dict[str, Any],
        figures: dict[str, Drawing],
        notes: Sequence[str],
        validation_loss: float | None,
    ) -> None:
        """Args:
        settings: the columns of HPARAMS. Each must be text in all runs, or a number in all.
        """
        final = {
            "final/objective": outcome.history[-1][0],
            "final/seconds": outcome.seconds,
            "final/converged": float(outcome.failure is None),
        }
        values = self._parameters()  # a method that samples sets its estimate after its last step
        if validation_loss is not None:
            values["loss/validation"] = final["final/validation_loss"] = validation_loss
        if self.truth is not None:
            final["final/error"] = self._error(self.truth)
            true, learned = (each[self.scored].flatten().numpy() for each in (self.truth, self._alpha()))
            figures = figures | {"true_vs_learned": partial(truth_figure, true, learned)}
        shown = [self._histogram(), *self._scalars(values | final), *(self._image(*item) for item in figures.items())]
        if notes:
            lines = (_MARKUP.sub(r"\\\1", html.escape(note, quote=False)) for note in notes)
            shown.append(self.summary.text("notes", "\n".join(f"- {line}" for line in lines)))
        # Given a summary of the experiment, HPARAMS shows only that run's columns. Without one it joins those of all.
        _experiment, start, end = self.summary.hparams(settings, final)
        self.file.add(len(outcome.history) - 1, *shown, start, end)

    def close(self) -> None:
        self.file.close()

    @torch.no_grad()
    def _alpha(self) -> Tensor:
        return self.model.alpha.cpu()

    def _error(self, truth: Tensor) -> float:
        return float((self._alpha() - truth)[self.scored].abs().mean())

    def _histogram(self) -> Any:
        return self.summary.histogram("couplings", self._alpha().float(), bins=40)  # a range of roundings has no bins

    def _parameters(self) -> dict[str, float]:
        return {f"parameters/{name}": value for name, value in self.parameters().items()}

    def _scalars(self, values: dict[str, float]) -> list[Any]:
        return [self.summary.scalar(*item) for item in values.items()]

    def _image(self, tag: str, draw: Drawing) -> Any:
        from dmptorch.drawing.canvas import pixels

        return self.summary.image(tag, pixels(draw), dataformats="HWC")
