"""Bringing the content of an older file up to date, so that the code which unpacks it knows only the present format."""

from __future__ import annotations

from typing import Any

import torch

Content = dict[str, Any]


def migrate(content: Content, kind: str) -> None:
    """Update the content of a `"result"` or a `"checkpoint"` in place. What is up to date stays as it is."""
    if kind == "result":
        _migrate_result(content)
    else:
        _migrate_checkpoint(content)


def _migrate_result(result: Content) -> None:
    _add_missing(result, has_one_source=any("as learned: one in each cascade" in note for note in result["notes"]))
    model = result["model"]
    _add_missing(model, step=None, durations={}, calendar=None, regressions={}, declaration=None)
    _add_missing(model["graph"], distance=None, places=None)
    for module, law in model["durations"].items():  # before version 4, only SEIR's `latent_law` and `infectious_law`
        _add_missing(law, title=module.removesuffix("_law"))
    for module, regression in model["regressions"].items():
        _add_missing(regression, coding="", title="background" * (module == "outside"), offset=None, covariates=None)
    for part in model["parts"].values():
        _add_missing(part, types=None)
    if (uncertainty := result["uncertainty"]) is not None:
        _add_missing(uncertainty, draws={}, from_draws=False, group=None, is_normal=False, chains=0)
        _add_missing(uncertainty, doubt=torch.zeros((), dtype=torch.float64))
        uncertainty["from_draws"] = torch.as_tensor(uncertainty["from_draws"])


def _migrate_checkpoint(checkpoint: Content) -> None:
    if "result" in checkpoint:  # of a fit in parts
        _migrate_result(checkpoint["result"])
    state = checkpoint.get("state", {})
    if "climber" in state or "scoring" in state:
        _migrate_em(state)
    if "vector" in state:  # of a regression before version 4, whose few Newton steps are simply taken again
        checkpoint["state"] = None
    if checkpoint["version"] == 1 and "optimizer" in state:
        checkpoint["method_for_recovery"] = "dmp-likelihood"  # which `auto` then took for SIR


def _migrate_em(state: Content) -> None:
    if "climber" in state:
        state["scoring"] = state.pop("climber")
        state["priors"] = state.pop("teacher")
    _add_missing(state["scoring"], secants=None)
    # A state with neither key is from a fit that could not learn the law of the sources.
    _add_missing(state, sources_are_given="learns_sources" not in state)


def _add_missing(held: Content, **defaults: Any) -> None:
    for name, value in defaults.items():
        held.setdefault(name, value)
