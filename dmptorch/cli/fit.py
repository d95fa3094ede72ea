"""`dmptorch fit`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial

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
    method, model = _method(options), None
    fit: Callable[..., dt.Result]
    if options.graph is None or options.partial or options.candidates:
        cascades, keywords = inputs.without_graph(options)
        fit = partial(dt.learn_edges, process=inputs.process(options), method=method, seed=options.seed, **keywords)
    else:
        if options.threshold is not None or options.edge_sweeps is not None:
            raise dt.InputError(
                "--threshold and --edge-sweeps are for learning edges; add --partial, or leave them out"
            )
        model, cascades, keywords = inputs.training(options)
        fit = partial(dt.fit, model, method=method, **keywords)
    share = 0.2 if options.validation is None and options.report else options.validation
    parts, watching = cascades.split(share) if share else None, inputs.watching(options, model)
    result = fit(cascades, **watching)
    _deliver(options, result)
    if (truth := watching.get("truth")) is not None:
        say(f"mean error {dt.mean_error(result.graph, result.alpha, truth, cascades.hidden):.4f}")
    evaluation = None
    if parts is not None:
        if model is not None and model.outside is None and result.model.outside is not None:
            # The held-out cascades may be the ones that need it.
            model._add_background(np.full(model.graph.num_nodes, 0.01 / max(cascades.horizon, 1)))
        (train, test), sources = parts, keywords["hidden_sources"]
        evaluation = dt.evaluate(fit(train).model, test, train, hidden_sources=sources, seed=options.seed)
        say(f"fitted to {len(train):,} cascades and scored on the other {len(test):,}, in nats a cascade:")
        say("\n".join([evaluation.scores.round(4).to_string(index=False), *evaluation.notes]))
    if options.report:
        dt.write_report(options.report, result, cascades, evaluation)


def _deliver(options: Namespace, result: dt.Result) -> None:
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
