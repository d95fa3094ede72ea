"""TensorBoard's file of events, written without the background thread that a full disk would kill."""

from __future__ import annotations

import os
import secrets
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from dmptorch.data.errors import FitWarning, InputError
from dmptorch.io.atomic import PathLike


class EventFile:
    """If a write fails, it warns once and takes no more, so that the fit goes on."""

    def __init__(self, folder: PathLike) -> None:
        from tensorboard.summary.writer.record_writer import RecordWriter

        self.path = os.path.join(folder, f"events.out.tfevents.{time.time():.6f}.{secrets.token_hex(4)}")
        try:
            os.makedirs(folder, exist_ok=True)
            self.stream = open(self.path, "xb")  # noqa: SIM115
        except OSError as error:
            raise InputError(f"cannot log to {folder}: {error.strerror}; give a folder that can be written") from error
        self.records = RecordWriter(self.stream)
        self._write([{"file_version": "brain.Event:2"}])

    def add(self, step: int, *summaries: Any) -> None:
        self._write([{"step": step, "summary": summary} for summary in summaries])

    def close(self) -> None:
        with suppress(OSError):  # all was flushed, or has been warned of
            self.stream.close()

    def _write(self, events: list[dict[str, Any]]) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        if self.stream.closed:
            return
        try:
            for fields in events:
                self.records.write(Event(wall_time=time.time(), **fields).SerializeToString())
            self.stream.flush()
        except OSError as error:
            self.close()
            warnings.warn(f"the fit goes on without its log: {self.path}: {error.strerror}", FitWarning, stacklevel=2)


def own_folder(log_dir: PathLike, resumes: bool) -> Path:
    """`log_dir`, or if that holds a log, `fit-2`, `fit-3` and so on inside it.

    A fit that `resumes` goes on in `log_dir` if no other fit has logged there.
    """
    folder, number = Path(log_dir), 1
    while any(folder.glob("*.tfevents.*")):
        number += 1
        folder = Path(log_dir, f"fit-{number}")
    return Path(log_dir) if resumes and number == 2 else folder
