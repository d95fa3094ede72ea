"""Writing out a fit, so that a failed write does not lose it."""

from __future__ import annotations

import tempfile
from argparse import Namespace
from collections.abc import Callable
from functools import cache
from pathlib import Path

import dmptorch as dt
from dmptorch.cli import regression_flags
from dmptorch.cli.speaking import say
from dmptorch.fitting import printing
from dmptorch.fitting.result import uncertainty_of
from dmptorch.io.atomic import PathLike
from dmptorch.io.writing import write_table
from dmptorch.runtime.ranks import current_team


def deliver(options: Namespace, result: dt.Result) -> None:
    """Try every output before raising the first failure. What fails goes to a temporary folder, or else stdout."""
    if current_team().rank:
        return
    prints_summary = bool(regression_flags.given(options))
    table, failures, lost = cache(result.to_frame), [], False
    outputs: list[tuple[str | None, Callable[[PathLike], None]]] = [
        (options.save, result.save),
        (options.out, lambda path: write_table(table(), path)),
        (options.coefficients_out, lambda path: write_table(result.coefficients().reset_index(), path)),
    ]
    for path, write in outputs:
        try:
            if path is not None:
                write(path)
        except BrokenPipeError:
            raise
        except (OSError, dt.InputError) as error:
            failures.append(error)
            lost |= not _rescue(str(path), write)
    if lost or (options.out is None and not prints_summary):
        write_table(table(), None)
    if prints_summary:
        print(result.summary(), flush=True)
    else:
        _summarise(result)
    if failures:
        raise failures[0]


def _rescue(path: str, write: Callable[[PathLike], None]) -> bool:
    try:
        write(spare := Path(tempfile.mkdtemp(prefix="dmptorch-"), Path(path).name))
    except (OSError, dt.InputError):
        say(f"could not write {path}, so the table of couplings goes to stdout")
        return False
    say(f"could not write {path}, so wrote {spare}")
    return True


def _summarise(result: dt.Result) -> None:
    for note in result.notes:
        say(note)
    say(f"{result} in {result.seconds:.2f} s; {int(result.identifiable.sum())} couplings are identifiable")
    for line in printing.learned_lines(result.model, uncertainty_of(result)):
        say(line)
    if result.stderr is None and result.converged:
        say(f"{result.method} has no error bars of its own, so those columns are blank; --bootstrap 30 fills them")
