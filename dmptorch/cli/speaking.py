"""What a command says on standard error."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from collections.abc import Iterable


def say(message: object) -> None:
    """Under torchrun, rank 0 speaks for all, except of errors."""
    is_first = os.environ.get("RANK", "0") == "0" or "WORLD_SIZE" not in os.environ
    if is_first or str(message).startswith("dmptorch:"):
        print(message, file=sys.stderr, flush=True)


def say_once(options: Namespace, notes: Iterable[str]) -> None:
    said = vars(options).setdefault("notes_said", set())
    for note in notes:
        if note not in said:
            say(note)
            said.add(note)
