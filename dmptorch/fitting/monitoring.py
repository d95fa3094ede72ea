"""What a fit shows of itself while it runs: its loss on held-out cascades, and its TensorBoard log."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dmptorch.data.cascades import Cascades
from dmptorch.data.errors import FitWarning, InputError, plain
from dmptorch.data.sources import HiddenSources
from dmptorch.fitting import listing, summaries
from dmptorch.fitting.method import Method, settings_of
from dmptorch.fitting.problem import Findings, Problem
from dmptorch.fitting.result import Result, uncertainty_of
from dmptorch.inference import support
from dmptorch.io.atomic import PathLike
from dmptorch.models.base import aligned, check_step
from dmptorch.models.process import Process
from dmptorch.runtime.event_file import own_folder
from dmptorch.runtime.figures import marginals_figure
from dmptorch.runtime.loop import Outcome
from dmptorch.runtime.watch import Board, Drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PARAMETERS = 100  # that get a chart each
_LONGEST_SETTING = 80  # letters


@dataclass
class Validation:
    """Held-out cascades, on which a fit is scored. They have no effect on it."""

    model: Process
    cascades: Cascades
    hidden_sources: HiddenSources
    final: float = math.nan

    def __post_init__(self) -> None:
        """Refuse before the fit what could not be scored after it."""
        try:
            check_step(self.model, aligned(self.model, self.cascades))
            self.is_exact = not self.model.log_prob_notes(self.cascades, self.hidden_sources)
        except InputError as error:
            raise InputError(f"the cascades in validation cannot be scored: {error}") from error

    @torch.no_grad()
    def loss(self) -> float:
        """Minus the mean of `log_prob`. An early iterate may well be poor, so that gives no warning."""
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            return -float(self.model.log_prob(self.cascades, hidden_sources=self.hidden_sources).mean())

    def conclude(self, findings: Findings) -> None:
        self.final = self.loss()
        if math.isinf(self.final):
            findings.cautions.append(
                "the validation loss is infinite, as the fit cannot explain some held-out events; give it a background"
            )
            return
        caveat = "" if self.is_exact else "; model.log_prob_notes says what that assumes"
        findings.notes.append(
            f"the validation loss on {len(self.cascades):,} cascades is {self.final:.6g} nats a cascade{caveat}"
        )


def open_board(log_dir: PathLike, problem: Problem, truth: Tensor | None, validation: Validation | None) -> Board:
    scored = torch.from_numpy(~support.into_hidden_leaves(problem.topology, problem.data.hidden))
    parameters = partial(_charted, problem.model)
    folder = own_folder(log_dir, problem.resumed is not None)
    return Board(folder, problem.model, truth, scored, parameters, None if validation is None else validation.loss)


def finish_board(
    board: Board, result: Result, outcome: Outcome, method: Method, problem: Problem, validation: Validation | None
) -> None:
    model = result.model
    figures: dict[str, Drawing] = {}
    if len(problem.data) and problem.data.visible.any() and problem.data.stays is None:  # simulations have no stays
        figures["marginals"] = partial(marginals_figure, model, problem.data, problem.sources, problem.seed)
    if summaries.has_own_couplings(model):
        figures["network"] = partial(_network, result, problem)
    notes = list(result.notes)
    if shared := len(summaries.estimates(model)):
        figures["coefficients"] = partial(_coefficients, result)
    if shared > _MOST_PARAMETERS:
        notes.append(f"only the first {_MOST_PARAMETERS} of {shared:,} shared parameters have a chart")
    columns = _method_columns(method) | _data_columns(problem)
    board.finish(outcome, columns, figures, notes, None if validation is None else validation.final)


def _charted(model: Process) -> dict[str, float]:
    return dict(list(summaries.estimates(model).items())[:_MOST_PARAMETERS])


def _network(result: Result, problem: Problem) -> Axes:
    from dmptorch.drawing.network import draw_network

    hidden = set(problem.data.labels.take(problem.data.hidden))
    return draw_network(listing.edge_rows(result.model, result.to_frame()), hidden=hidden)


def _coefficients(result: Result) -> Axes:
    from dmptorch.drawing.forest import draw_main_rows

    return draw_main_rows(listing.shared_rows(result.model, uncertainty_of(result)), level=0.95)


def _method_columns(method: Method) -> dict[str, Any]:
    """HPARAMS cannot sort a column that mixes text and numbers. So each has one type, and an unset option is blank."""
    settings = {name: plain(value) for name, value in settings_of(method).items()}
    if "prior" in settings:
        settings["prior"] = "none" if settings["prior"] is None else str(settings["prior"])[:_LONGEST_SETTING]
    if isinstance(settings.get("horizon"), str):
        settings["horizon_rule"] = settings.pop("horizon")
    return {name: value for name, value in settings.items() if value is not None}


def _data_columns(problem: Problem) -> dict[str, Any]:
    return {
        "model": type(problem.model).__name__,
        "nodes": int(problem.topology.num_nodes),
        "edges": int(problem.topology.num_edges),
        "cascades": int(problem.summary.num_cascades),
        "ranks": problem.team.size,
        "hidden": len(problem.data.hidden),
        "data_horizon": plain(problem.data.horizon),
        "seed": problem.seed,
    }
