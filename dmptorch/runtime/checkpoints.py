"""Keeping a fit's progress: on disk against a crash, and in memory against Ctrl-C."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from dmptorch.data.errors import FitWarning, InputError, real
from dmptorch.io import archive
from dmptorch.io.atomic import PathLike, check_writable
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
            archive.write(self.path, "checkpoint", {"identity": identity, **content()})
        except (OSError, InputError) as error:
            warnings.warn(f"the fit goes on without a new checkpoint: {error}", FitWarning, stacklevel=2)
        self.written = time.monotonic()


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

    @staticmethod
    def _copy(model: nn.Module) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in model.parameters()]

    def __call__(self, iteration: int, step: Step) -> None:
        if step.objective <= self.objective:
            self.objective = step.objective
            self.keep()

    def keep(self) -> None:
        """Take the present parameters for the best."""
        self.kept = self._copy(self.model)

    def restore(self) -> None:
        for parameter, kept in zip(self.model.parameters(), self.kept, strict=True):
            parameter.data.copy_(kept)
