"""The entry point. Nothing heavy is imported until a command runs."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from dmptorch.cli.parser import build_parser
from dmptorch.cli.speaking import say

_BETWEEN_COLLECTIONS = 100_000  # new objects; at Python's 700, collecting garbage takes a tenth of a short command


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 2 on bad input, 1 if a file or the memory fails, and 130 if interrupted.

    Without `arguments` it is the whole program, and may change how the process collects garbage.
    """
    if arguments is None:
        gc.set_threshold(_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)  # or else Python searches all that torch made for garbage as it exits
    options = build_parser().parse_args(arguments)
    from dmptorch.data.errors import FitWarning, InputError

    if isinstance(sys.stdout, io.TextIOWrapper):  # a label that the locale cannot spell must not lose a result
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            import_module(f"dmptorch.cli.{options.command}").run(options)
    except InputError as error:
        say(f"dmptorch: error: {error}")
        return 2
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except ConnectionError as error:
        say(f"dmptorch: error: {error}")
        return 1
    except OSError as error:
        say(f"dmptorch: error: {error.filename or 'a file'}: {error.strerror or error}")
        return 1
    except MemoryError:
        say("dmptorch: error: there is not enough memory; use fewer cascades at a time, or a shorter horizon")
        return 1
    except KeyboardInterrupt:
        say("dmptorch: interrupted")
        return 130
    return 0
