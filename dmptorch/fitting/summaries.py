"""What a result says of its parameters by name."""

from __future__ import annotations

import warnings
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import special

from dmptorch.data.errors import FitWarning, InputError
from dmptorch.data.graph import topology_of
from dmptorch.fitting import convergence
from dmptorch.fitting.prior import ConjugatePosterior
from dmptorch.fitting.uncertainty import Draws, Uncertainty, noncommittal, quantile_of
from dmptorch.models.base import detection_rows, duration_laws, predictors, reaction_rows
from dmptorch.models.couplings import Bounded
from dmptorch.models.durations import Duration
from dmptorch.models.process import Process
from dmptorch.models.regression.predictor import Predictor

if TYPE_CHECKING:
    import pandas as pd

FEW = 12
"""The values of one kind, or the weights of a coupling module, up to which each is a parameter in its own right."""

_TITLES = {"outside": "background", "recoveries": "recovery", "delays": "profile"}
_PLURALS = {"outside": "backgrounds"}
_COLUMNS = ["estimate", "stderr", "lower", "upper"]
_RATIOS = {"cloglog": "hazard_ratio", "logit": "odds_ratio"}
_LARGEST_LOG = 700.0  # whose exponential is finite
_CALLER = 3  # the stack level of the code that called a method of the result


def named_values(model: Process) -> dict[str, np.ndarray]:
    """The couplings and all else that is learned, in the form of one of `Draws`."""
    couplings = model.couplings
    found: dict[str, torch.Tensor] = {}
    if not isinstance(couplings, Predictor):
        found["couplings"] = couplings.values() if isinstance(couplings, Bounded) else model.alpha
    for name, module in model.named_children():
        if name != "couplings" and isinstance(module, Bounded) and module.raw.requires_grad:
            found[name] = module.values() / (module.values().mean() if name == "delays" else 1)
    for name, parameter in model.named_parameters():
        if parameter.requires_grad and name.split(".")[0] not in found:
            found[name] = parameter
    found |= own_parameters(model)
    for name, predictor in predictors(model).items():
        if predictor.varying and predictor.weight.requires_grad:
            found[f"{name}.spread"] = predictor.spread
    return {name: values.double().numpy(force=True) for name, values in found.items()}


def own_parameters(model: Process) -> dict[str, torch.Tensor]:
    """The learned ones from outside the package: of a process, and of a coupling module if they are few."""
    built_in = (module for module in model.children() if isinstance(module, Predictor | Bounded | Duration))
    known = {id(parameter) for module in built_in for parameter in module.parameters()}
    own = {name: each for name, each in model.named_parameters() if each.requires_grad and id(each) not in known}
    of_module = [name for name in own if name.startswith("couplings.")]
    is_large = sum(own[name].numel() for name in of_module) > FEW
    return {name: each for name, each in own.items() if not (is_large and name in of_module)}


def row_names(model: Process) -> dict[str, list[str]]:
    """Of the `coefficients`, by the names of `named_values`."""
    return {module: names for module, values in _in_order(model) if (names := _row_names(model, module, values))}


@torch.no_grad()
def row_draws(model: Process, draws: Draws) -> dict[str, tuple[list[str], np.ndarray]]:
    """For each module that has both rows and draws: the rows' names, and their `[draws, rows]`."""
    found = {}
    for module, names in row_names(model).items():
        if (own := draws.get(module)) is not None:
            found[module] = names, _as_rows(model, module, own).reshape(len(own), -1)
    if (sources := draws.get("sources")) is not None and sources.shape[1] == 1:
        found["sources"] = ["source"], sources
    return found


def _as_rows(model: Process, module: str, values: np.ndarray) -> np.ndarray:
    """What the table shows for some values of a module, or for draws of them."""
    if (law := duration_laws(model).get(module.removesuffix(".raw"))) is not None:
        return law.moments(torch.from_numpy(values).double()).numpy()
    return reaction_rows(model, torch.from_numpy(values).double())[1].numpy() if module == "reaction" else values


def title_of_many(model: Process, module: str) -> str | None:
    """What a module's values are called, if they are many of one kind."""
    if ".effects." in module:
        predictor, _, number = module.split(".")
        return f"effects of {predictors(model)[predictor].varying[int(number)]}"
    if module == "couplings" and has_own_couplings(model):
        return module
    held = getattr(model, module, None)
    is_many = isinstance(held, Bounded) and module in ("couplings", "outside", "recoveries") and held.raw.numel() > FEW
    return _PLURALS.get(module, module) if is_many else None


def coefficients(model: Process, uncertainty: Uncertainty | None, tail: float) -> pd.DataFrame:
    """The intervals leave out the share `tail` of the posterior on each side."""
    import pandas as pd

    names: list[Any] = []
    rows = [np.zeros((4, 0))]
    for module, values in _in_order(model):
        if own := _row_names(model, module, values):
            if (law := duration_laws(model).get(module.removesuffix(".raw"))) is not None:
                values, bars = _of_duration(law, None if uncertainty is None else uncertainty.draws.get(module), tail)
            elif module == "reaction":
                values, bars = _of_reaction(
                    model, values, None if uncertainty is None else uncertainty.draws.get(module), tail
                )
            else:
                bars = _bars(model, module, values, uncertainty, tail)
            if bars is None:
                message = f"this fit has no error bars for {own[0]!r}, so they are blank; fit with bootstrap=30"
                warnings.warn(message, FitWarning, stacklevel=_CALLER)
            stderr, lower, upper = np.full((3, *values.shape), np.nan) if bars is None else bars
            names += own
            rows.append(np.stack([values, stderr, np.minimum(lower, values), np.maximum(upper, values)]).reshape(4, -1))
    if uncertainty is not None and (drawn := uncertainty.draws.get("sources")) is not None:
        names.append("source")
        ends = (quantile_of(drawn, level, False) for level in (tail, 1 - tail))
        rows.append(np.stack([drawn.mean(axis=0), drawn.std(axis=0), *ends]))
    table = pd.DataFrame(np.hstack(rows).T, pd.Index(names, object, name="name"), _COLUMNS)
    table = _with_ratios(model, table)
    if uncertainty is not None and uncertainty.chains:
        table[["r_hat", "ess"]] = np.nan
        for own, drawn in row_draws(model, uncertainty.draws).values():
            by_chain = drawn.reshape(uncertainty.chains, -1, len(own))
            table.loc[own, "r_hat"] = convergence.r_hat(by_chain)
            table.loc[own, "ess"] = convergence.effective_size(by_chain)
    return table


def estimates(model: Process) -> dict[str, float]:
    """The estimates of `coefficients` alone, which are quick. Values of each node are averaged."""
    found = {}
    for module, values in _in_order(model):
        if is_by_node(model, module):
            found[f"mean {_TITLES.get(module, module)}"] = float(values.mean())
        elif names := _row_names(model, module, values):
            found |= dict(zip(names, _as_rows(model, module, values).ravel().tolist(), strict=True))
    return found


def is_by_node(model: Process, name: str) -> bool:
    """Whether that module holds a value for each node."""
    module = getattr(model, name, None)
    if name in ("couplings", "delays", "reaction", "detection") or not isinstance(module, Bounded):
        return False
    return module.group is None and len(module.raw) == model.graph.num_nodes


def has_own_couplings(model: Process) -> bool:
    """Whether the couplings are each edge's own, or each pair's, and so have no rows among the `coefficients`."""
    values = named_values(model).get("couplings")
    return values is not None and not _row_names(model, "couplings", values)


def _in_order(model: Process) -> list[tuple[str, np.ndarray]]:
    """The couplings, the background, and then the rest. The order of a model's modules depends on how it was made."""
    places = {"couplings": 0, "outside": 1}
    return sorted(named_values(model).items(), key=lambda item: places.get(item[0].partition(".")[0], len(places)))


def _with_ratios(model: Process, table: pd.DataFrame) -> pd.DataFrame:
    """They are blank for terms that set a level, such as the intercept, and for all other rows."""
    of_ratios = []
    for predictor in predictors(model).values():
        column = _RATIOS.get(predictor.design.link)
        if column and predictor.weight.requires_grad and predictor.are_ratios.any():
            own = [predictor.row_of(term) for term in compress(predictor.terms, predictor.are_ratios)]
            table.loc[own, column] = table.loc[own, "estimate"]
            of_ratios += own
    if len(table.columns) > len(_COLUMNS):
        table[["ratio_lower", "ratio_upper"]] = table[["lower", "upper"]].loc[of_ratios]
        table.iloc[:, len(_COLUMNS) :] = np.exp(table.iloc[:, len(_COLUMNS) :].clip(upper=_LARGEST_LOG))
    return table


def effects(model: Process, uncertainty: Uncertainty | None, tail: float) -> pd.DataFrame:
    """The random effects that the model keeps."""
    import pandas as pd

    tables = []
    for module, predictor in predictors(model).items():
        own = model.graph.edges if module == "couplings" else model.graph.labels
        for number, (effect, values) in enumerate(zip(predictor.design.effects, predictor.effects, strict=True)):
            estimate = values.double().numpy(force=True)
            bars = _bars(model, f"{module}.effects.{number}", estimate, uncertainty, tail) or (
                0 * estimate,
                estimate,
                estimate,
            )
            title = predictor.row_of(effect.name)
            levels = pd.Series(list(own if effect.labels is None else effect.labels), dtype=object)
            tables.append(
                pd.DataFrame({"effect": title, "level": levels} | dict(zip(_COLUMNS, (estimate, *bars), strict=True)))
            )
    if not tables:
        raise InputError("this fit keeps no random effects; give a dt.Regression varying=, other than 'cascade'")
    return pd.concat(tables, ignore_index=True)


def _row_names(model: Process, name: str, values: np.ndarray) -> list[str]:
    """None for couplings that are each edge's own, or those of its two directions."""
    module = getattr(model, name, None)
    owner, _, part = name.partition(".")
    if (predictor := predictors(model).get(owner)) is not None:
        by_part = {"weight": predictor.terms, "spread": [f"sd({each})" for each in predictor.varying]}
        return list(map(predictor.row_of, by_part.get(part, ())))
    if name == "reaction":
        return reaction_rows(model, torch.from_numpy(values))[0]
    if name.removesuffix(".raw") in duration_laws(model):
        return [f"{duration_laws(model)[name.removesuffix('.raw')].title}[{moment}]" for moment in ("mean", "sd")]
    if name != "couplings" and not isinstance(module, Bounded):
        title = name.removeprefix("couplings.").removeprefix("network.")
        return [f"{title}[{number}]" for number in range(values.size)] if values.ndim else [title]
    assert module is not None
    if name == "delays":
        return [f"profile[{age}]" for age in range(1, len(values) + 1)]
    if name == "detection":
        return list(detection_rows(model))
    if name != "couplings":
        title = _TITLES.get(name, name)
        labels = model.graph.labels if is_by_node(model, name) else range(len(values))
        return [title] if module.is_shared else [f"{title}[{label}]" for label in labels]
    if not isinstance(module, Bounded) or module.group is None:
        return []
    if module.types is not None:
        kinds = [f"alpha[{kind}]" for kind in module.types]
    elif module.is_shared:
        kinds = ["alpha"]
    elif _ties_directions(model, module):
        return []
    else:  # groups without names
        kinds = [f"alpha[{number}]" for number in range(len(values))]
    return kinds if values.ndim == 1 else [f"{kind}[step {s + 1}]" for kind in kinds for s in range(values.shape[1])]


def _ties_directions(model: Process, couplings: Bounded) -> bool:
    reverse = topology_of(model.graph).reverse
    return len(couplings.raw) == len(reverse) - (reverse >= 0).sum() // 2


def _bars(
    model: Process, name: str, values: np.ndarray, uncertainty: Uncertainty | None, tail: float
) -> tuple[np.ndarray, ...] | None:
    if uncertainty is None:
        return None
    module: Any = getattr(model, name, None)
    if name == "couplings":
        on_edges = uncertainty.stderr(), uncertainty.quantile(tail), uncertainty.quantile(1 - tail)
        return tuple(module.first_of_groups(torch.from_numpy(each)).numpy() for each in on_edges)
    if name in uncertainty.draws:
        draws = uncertainty.draws[name]
        stderr = draws.std(axis=0, dtype=np.float64)
        if uncertainty.is_normal and not isinstance(module, Bounded):
            return stderr, values + special.ndtri(tail) * stderr, values - special.ndtri(tail) * stderr
        rates = module.rates if isinstance(module, Bounded) else name.endswith(".spread") or None
        return stderr, *(quantile_of(draws, level, rates) for level in (tail, 1 - tail))
    if name == "outside" and uncertainty.outside is not None:
        posterior = of_background(uncertainty, values)
        return posterior.variance**0.5, posterior.quantile(tail), posterior.quantile(1 - tail)
    return None


@torch.no_grad()
def _of_duration(
    law: Duration, draws: np.ndarray | None, tail: float
) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
    """The mean and the standard deviation of a learned law, and their error bars."""
    values = law.moments().double().numpy(force=True)
    if draws is None:
        return values, None
    moments = law.moments(torch.from_numpy(draws).double()).numpy()
    lower, upper = (quantile_of(moments, level, True) for level in (tail, 1 - tail))
    return values, (moments.std(axis=0), lower, upper)


def _of_reaction(
    model: Process, values: np.ndarray, draws: np.ndarray | None, tail: float
) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
    """A share of 0 or 1 is the hypothesis of simple contagion, so an interval reaches a bound that the data allow."""
    values = reaction_rows(model, torch.from_numpy(values))[1].numpy()
    if draws is None:
        return values, None
    shares = reaction_rows(model, torch.from_numpy(draws).double())[1].numpy().clip(0, 1)
    reach = -special.ndtri(tail) * shares.std(axis=0)
    lower = np.where(shares.mean(axis=0) - reach <= 0, 0.0, quantile_of(shares, tail, False))
    upper = np.where(shares.mean(axis=0) + reach >= 1, 1.0, quantile_of(shares, 1 - tail, False))
    return values, (shares.std(axis=0), lower, upper)


def of_background(uncertainty: Uncertainty, values: np.ndarray) -> ConjugatePosterior:
    assert uncertainty.outside is not None
    successes, trials = uncertainty.outside
    return ConjugatePosterior(noncommittal(values, uncertainty.rates), successes, trials, uncertainty.rates)
