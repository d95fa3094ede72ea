"""The flags that say how to read a cascade file. Nothing heavy is imported until a file is read."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import dmptorch as dt


def add(parser: ArgumentParser) -> None:
    """`--horizon` is added elsewhere."""


def read(path: str, options: Namespace, continuous: bool) -> dt.Cascades:
    return dt.read_cascades(path, options.horizon, continuous=continuous)
