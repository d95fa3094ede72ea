"""Keeping a fit's progress: on disk against a crash, and in memory against Ctrl-C."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dmptorch.data.errors import FitWarning, InputError, real
from dmptorch.io import archive
from dmptorch.io.atomic import PathLike, check_writable, remove_drafts
from dmptorch.runtime.loop import Callback, Outcome, State, Step
from dmptorch.runtime.ranks import Team


class Checkpoint:
    """A file that rank 0 replaces at most every `seconds`. It can only be resumed by the fit that wrote it."""

    def __init__(self, path: PathLike, seconds: float, resume: bool, team: Team) -> None:
        self.path = path
        self.seconds = real("checkpoint_every", seconds)
        self.resume = resume
        self.team = team
        self.written = time.monotonic()

    def open(self) -> dict[str, Any] | None:
        """What was saved, if anything. Only rank 0 needs to see the file."""
        content = None
        if self.team.rank == 0:
            check_writable(self.path)
            remove_drafts(self.path)
            if os.path.exists(self.path) and not self.resume:
                raise InputError(f"{self.path} holds an earlier fit's progress; resume it (--resume), or delete it")
            content = archive.read(self.path, "checkpoint") if os.path.exists(self.path) else None
        return self.team.gather(content)[0]

    def check(self, content: dict[str, Any], identity: str) -> None:
        if content["identity"] != identity:
            raise InputError(
                f"{self.path} is from a fit with other data, model, method, seed or ranks; repeat those, or delete it"
            )

    def follow(self, identity: str, outcome: Outcome) -> tuple[State | None, Callback]:
        """The state to go on from, if any, and the callback that saves later ones. `outcome` gets the history."""
        if (saved := self.open()) is not None:
            self.check(saved, identity)
            outcome.history = saved["history"]

        def save(iteration: int, step: Step) -> None:
            if (state := step.state) is not None:
                self.offer(identity, lambda: {"state": state(), "history": outcome.history})

        return None if saved is None else saved["state"], save

    def offer(self, identity: str, content: Callable[[], dict[str, Any]]) -> None:
        if self.team.rank or time.monotonic() - self.written < self.seconds:
            return
        try:
            archive.write(self.path, "checkpoint", _loadable({"identity": identity, **content()}))
        except (OSError, InputError) as error:
            warnings.warn(f"the fit goes on without a new checkpoint: {error}", FitWarning, stacklevel=2)
        self.written = time.monotonic()


def _loadable(value: Any) -> Any:
    """In the types that torch loads without running code. An optimizer's state holds whatever options it was given."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return value.item() if value.ndim == 0 else torch.from_numpy(value.copy())
    if isinstance(value, dict):
        return {_loadable(name): _loadable(held) for name, held in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_loadable, value))
    if value is None or isinstance(value, Tensor | torch.dtype | torch.device | int | float | str | bytes | set):
        return value
    raise InputError(f"its state holds {value!r:.60}, which could not be loaded safely; give numbers as options")


def checkpoint_at(path: PathLike | None, seconds: float, resume: bool, team: Team) -> Checkpoint | None:
    if resume and path is None:
        raise InputError("there is no checkpoint to resume; give its file (--checkpoint)")
    return None if path is None else Checkpoint(path, seconds, resume, team)


class Best:
    """A callback that remembers the parameters with the lowest objective."""

    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.objective = math.inf
        self.kept = self._copy(model)
        self.has_steps = False

    @staticmethod
    def _copy(model: nn.Module) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in model.parameters()]

    def __call__(self, iteration: int, step: Step) -> None:
        self.has_steps = True
        if step.objective <= self.objective:
            self.objective = step.objective
            self.keep()

    def keep(self) -> None:
        """Take the present parameters for the best."""
        self.kept = self._copy(self.model)

    def restore(self) -> None:
        for parameter, kept in zip(self.model.parameters(), self.kept, strict=True):
            parameter.data.copy_(kept)
