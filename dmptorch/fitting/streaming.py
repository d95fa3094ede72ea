"""Fitting cascades that come in parts, with two parts in memory at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from dmptorch.data.cascades import Cascades, collate, dataset_of
from dmptorch.data.errors import InputError
from dmptorch.fitting.result import Interrupted, Result, pack_result, unpack_result
from dmptorch.io.archive import digest
from dmptorch.runtime.checkpoints import Checkpoint
from dmptorch.runtime.ranks import Team


def fit_parts(
    parts: Iterable[Cascades],
    fit: Callable[[Cascades, Result | None, int], Result],
    result: Result | None,
    identity: str,
    checkpoint: Checkpoint | None,
    team: Team,
) -> Result:
    """Each part updates the fit of those before it. `fit` takes the part, that fit and the part's number."""
    saved = None if checkpoint is None else checkpoint.open()
    done = 0 if saved is None else saved.get("parts", -1)
    number = 0
    for number, part in enumerate(_with_events(_in_step(parts, team), team), 1):
        if checkpoint is not None:
            data = dataset_of(part)
            identity = digest(identity, team.gather(digest(*data.content, data.hidden)))
        if number == done and checkpoint is not None and saved is not None:
            checkpoint.check(saved, identity)
            result = unpack_result(saved["result"])
            saved = None
        elif saved is None:
            try:
                result = _joined(result if number > 1 else None, fit(part, result, number))
            except KeyboardInterrupt as stop:
                if number == 1 or result is None:
                    raise
                note = f"interrupted after {number - 1} parts of the cascades"
                raise Interrupted(replace(result, converged=False, notes=(*result.notes, note))) from stop
            if checkpoint is not None:
                checkpoint.offer(identity, partial(dict, parts=number, result=pack_result(result)))
    if checkpoint is not None and saved is not None:
        checkpoint.check(saved, "")
    if not number or result is None:
        raise InputError("there are no cascades; give at least one")
    return replace(result, notes=(*result.notes, f"the cascades were fitted in {number} parts, each updating the last"))


def _in_step(parts: Iterable[Cascades], team: Team) -> Iterator[Cascades]:
    """A rank that runs out of parts goes on with empty ones until all have."""
    empty = None
    for number, part in enumerate(parts, 1):
        if not isinstance(part, Cascades):
            raise InputError(f"part {number} of the cascades is a {type(part).__name__}; give dt.Cascades")
        team.any(True)
        empty = part[:0]
        yield part
    while empty is not None and team.any(False):
        yield empty


def _with_events(parts: Iterable[Cascades], team: Team) -> Iterator[Cascades]:
    """A part without any event cannot be fitted alone, so it joins the one before it, or at the start the next."""
    held: list[Cascades] = []
    has_events = False
    for part in parts:
        is_active = bool(team.any(dataset_of(part).summary.num_events > 0))
        if is_active and has_events:
            yield _together(held)
            held = []
        held.append(part)
        has_events |= is_active
    if held:
        yield _together(held)


def _together(parts: list[Cascades]) -> Cascades:
    """As one data set, which decides its own defaults."""
    return parts[0] if len(parts) == 1 else (joined := collate(parts))[np.ones(len(joined), dtype=bool)]


def _joined(earlier: Result | None, latest: Result) -> Result:
    if earlier is None:
        return latest
    lasting = [note for note in earlier.notes if "converge" in note or "background" in note]
    return replace(
        latest,
        converged=earlier.converged and latest.converged,
        history=torch.cat([earlier.history, latest.history]),
        seconds=earlier.seconds + latest.seconds,
        notes=tuple(dict.fromkeys([*lasting, *latest.notes])),
    )
