"""`dmptorch simulate`."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
import pandas as pd

import dmptorch as dt
from dmptorch.analysis.fitted import model_of
from dmptorch.cli import inputs, outbreak_flags
from dmptorch.cli.speaking import say
from dmptorch.data.errors import real
from dmptorch.data.memory import check_memory
from dmptorch.fitting.result import edge_table
from dmptorch.io.writing import write_table
from dmptorch.kernels.random import key
from dmptorch.models.base import add_background
from dmptorch.models.dynamics.staged import Staged
from dmptorch.models.process import Process

_TRIAL = 1000  # cascades that show how large a far greater number will be
_ROW_BYTES = 100  # at the peak of making the table


def run(options: Namespace) -> None:
    inputs.check_outputs(options)
    if (options.hide is None) != (options.hidden_out is None):
        raise dt.InputError("--hide and --hidden-out go together, since a fit must be told the hidden nodes; give both")
    if (options.tested is None) != (options.tests_out is None):
        raise dt.InputError("--tested and --tests-out go together; give both")
    accuracy = outbreak_flags.accuracy(options, options.tests_out)
    rng = np.random.default_rng(key(options.seed))
    model = _model(options, rng)
    _check_states(options, model)
    graph = model.graph
    if options.background is not None:
        add_background(model, options.background)
    is_hidden = rng.permutation(graph.num_nodes) < round(real("--hide", options.hide or 0, 0, 1) * graph.num_nodes)
    hidden = [label for label, hide in zip(graph.labels, is_hidden, strict=True) if hide]
    start = {"sources": "one", "initial": ~is_hidden} if options.sources == ["one"] else {"sources": options.sources}
    if options.cascades > 100 * _TRIAL:
        trial = dt.simulate(model, _TRIAL, options.horizon, seed=options.seed, **start)
        rows = options.cascades * max(trial.num_events / _TRIAL, 1)
        rows = options.cascades * graph.num_nodes * options.horizon if options.states_out else rows
        remedy = "give fewer, in several runs with different values of --seed"
        check_memory(rows * _ROW_BYTES, f"--cascades {options.cascades} makes about {rows:,.0f} rows, which", remedy)
    cascades = dt.simulate(model, options.cascades, options.horizon, seed=options.seed, **start)
    if options.tests_out:
        write_table(cascades.draw_tests(options.tested, **accuracy, seed=options.seed), options.tests_out)
    cascades = cascades.hide(hidden)
    if isinstance(model, Staged) and not options.states_out:
        say("the cascades hold only each node's first activation; --states-out writes its later states too")
        cascades = cascades.without_recoveries()
    if reporting := outbreak_flags.reporting(options):
        cascades = cascades.reported(**reporting, seed=options.seed)
    if options.noise:
        cascades = cascades.corrupt(dt.PoissonNoise(options.noise), seed=options.seed)
    if options.snapshots:
        cascades = cascades.snapshots(options.snapshots)
    if options.truth_out:
        write_table(edge_table(graph, alpha=model.alpha), options.truth_out)
    if options.hidden_out:
        write_table(pd.DataFrame({"node": hidden}), options.hidden_out)
    if options.states_out:
        states = cascades.states
        assert states is not None
        write_table(states, options.states_out)
    write_table(cascades.to_frame(), options.out)
    say(cascades)


def _check_states(options: Namespace, model: Process) -> None:
    if options.states_out and not isinstance(model, Staged):
        raise dt.InputError(
            "--states-out is for --model sis, sirs and compartments; leave it out, as the cascades hold any recoveries"
        )
    if options.states_out and (options.noise or outbreak_flags.reporting(options)):
        raise dt.InputError("--states-out is exact, so it cannot go with noisy or reported times; use --tested")


def _model(options: Namespace, rng: np.random.Generator) -> Process:
    model = model_of(inputs.origin(options))
    if options.alpha is None and not options.fit:
        model.couplings.assign(model.alpha.new_tensor(rng.random(len(model.couplings.raw))))  # type: ignore[operator, arg-type]
    return model
