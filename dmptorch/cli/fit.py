"""`dmptorch fit`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

import numpy as np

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
    share = 0.2 if options.validation is None and options.report else options.validation
    parts = cascades.split(share) if share else None
    result = dt.fit(model, cascades, method, **keywords)
    if options.save:
        result.save(options.save)
    write_table(result.to_frame(), options.out)
    for note in result.notes:
        say(note)
    say(f"{result} in {result.seconds:.2f} s; {int(result.identifiable.sum())} couplings are identifiable")
    for name in ("background", "recovery", "profile"):
        if (values := getattr(result.model, name, None)) is not None:
            shown = values.tolist() if name == "profile" else [values.mean().item()]
            say(f"learned {'' if name == 'profile' else 'mean '}{name}: {', '.join(f'{x:.3g}' for x in shown)}")
    if result.stderr is None:
        say(f"{result.method} has no error bars of its own, so those columns are blank; --bootstrap 30 fills them")
    if keywords["truth"] is not None:
        say(f"mean error {dt.mean_error(result.graph, result.alpha, keywords['truth'], cascades.hidden):.4f}")
    evaluation = None
    if parts is not None:
        if result.model.outside is not None and model.outside is None:  # held-out cascades may be the ones that need it
            model._add_background(np.full(model.graph.num_nodes, 0.01 / max(cascades.horizon, 1)))
        common = {"seed": options.seed, "hidden_sources": keywords["hidden_sources"]}
        evaluation = dt.evaluate(dt.fit(model, parts[0], method, **common).model, parts[1], parts[0], **common)
        say(f"fitted to {len(parts[0]):,} cascades and scored on the other {len(parts[1]):,}, in nats a cascade:")
        say("\n".join([evaluation.scores.round(4).to_string(index=False), *evaluation.notes]))
    if options.report:
        dt.write_report(options.report, result, cascades, evaluation)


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
