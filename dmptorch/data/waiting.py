"""Showing on a terminal that long work goes on."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 1.0  # seconds before anything is shown
_TICK = 0.5  # seconds between updates
_silenced: list[None] = []  # one item for each `silence` that is open, on any thread
_open: list[None] = []  # likewise for each bar that is `ticking`


@contextmanager
def silence(applies: bool = True) -> Iterator[None]:
    """Nothing is shown by `waiting` inside."""
    _silenced.extend([None] * applies)
    try:
        yield
    finally:
        if applies:
            _silenced.pop()


@contextmanager
def waiting(what: str, *, nests: bool = False) -> Iterator[None]:
    """If the work inside is slow and stderr is a terminal, show `what` and the time so far. It can decorate too.

    Unless it `nests`, nothing is shown inside another wait.
    """
    if (_silenced if nests else _silenced or _open) or not getattr(sys.stderr, "isatty", bool)():
        yield
        return
    from tqdm import tqdm

    with tqdm(desc=what, bar_format="{desc} [{elapsed}]", delay=_DELAY, miniters=0, leave=False) as bar, ticking(bar):
        yield


@contextmanager
def ticking(bar: Any) -> Iterator[None]:
    """Keep the clock of a tqdm bar running between its updates."""
    if bar.disable:
        yield
        return
    done = threading.Event()

    def tick() -> None:
        while not done.wait(_TICK):
            bar.update(0)

    thread = threading.Thread(target=tick, name="dmptorch-clock", daemon=True)
    thread.start()
    _open.append(None)
    try:
        yield
    finally:
        _open.pop()
        done.set()
        thread.join()
