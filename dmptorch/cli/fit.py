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
    name: name
    for name in (
        "max_iterations",
        "tolerance",
        "correlations",
        "solver",
        "rate",
        "samples",
        "prior",
        "sweeps",
        "max_cost",
    )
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
    if result.stderr is None:
        say(f"{result.method} has no error bars of its own, so those columns are blank; --bootstrap 30 fills them")
    if keywords["truth"] is not None:
        say(f"mean error {dt.mean_error(result.graph, result.alpha, keywords['truth'], cascades.hidden):.4f}")


def _method(options: Namespace) -> str | Method:
    given = {name: value for name, flag in _SETTINGS.items() if (value := getattr(options, flag)) is not None}
    for name in given:
        if not hasattr(PRESETS.get(options.method), name):
            takers = ", ".join(method for method, preset in PRESETS.items() if hasattr(preset, name))
            flag = _SETTINGS[name].replace("_", "-")
            raise dt.InputError(f"--{flag} is not an option of {options.method}; use --method with {takers}")
    if "prior" in given:
        given["prior"] = _prior(given["prior"])
    return replace(PRESETS[options.method], **given) if given else options.method


def _prior(text: str) -> dt.Prior | str | None:
    if text in ("none", "learned"):
        return None if text == "none" else text
    try:
        mean, strength = map(float, text.split(","))
    except ValueError:
        raise dt.InputError(f"--prior is {text!r}; give none, or a mean and a strength such as 0.1,20") from None
    return dt.Prior(mean, strength)
