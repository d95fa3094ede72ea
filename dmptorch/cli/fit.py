"""`dmptorch fit`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

import dmptorch as dt
from dmptorch.cli import inputs
from dmptorch.cli.main import say
from dmptorch.estimators.auto import PRESETS
from dmptorch.estimators.method import Method
from dmptorch.io.tables import write_table

_SETTINGS = {
    name: name for name in ("max_iterations", "tolerance", "correlations", "solver", "rate", "samples", "max_cost")
}
_SETTINGS["horizon"] = "dmp_horizon"


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    method = _method(options)
    model, cascades, keywords = inputs.training(options)
    result = dt.fit(model, cascades, method, **keywords)
    if options.save:
        result.save(options.save)
    write_table(result.to_frame(), options.out)
    for note in result.notes:
        say(note)
    say(f"{result} in {result.seconds:.2f} s; {int(result.identifiable.sum())} couplings are identifiable")
    if keywords["truth"] is not None:
        say(f"mean error {dt.mean_error(result.graph, result.alpha, keywords['truth'], cascades.hidden):.4f}")


def _method(options: Namespace) -> str | Method:
    given = {name: value for name, flag in _SETTINGS.items() if (value := getattr(options, flag)) is not None}
    for name in given:
        if not hasattr(PRESETS.get(options.method), name):
            takers = ", ".join(method for method, preset in PRESETS.items() if hasattr(preset, name))
            flag = _SETTINGS[name].replace("_", "-")
            raise dt.InputError(f"--{flag} is not an option of {options.method}; use --method with {takers}")
    return replace(PRESETS[options.method], **given) if given else options.method
