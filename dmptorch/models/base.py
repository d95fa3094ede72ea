"""The parameters of a model, and the dynamics that they give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from dmptorch.data.cascades import Cascades, dataset_of
from dmptorch.data.contacts import Contacts, Starts, calendar_of, on_calendar
from dmptorch.data.dataset import Dataset
from dmptorch.data.errors import InputError, Unsuited, choice, numeric
from dmptorch.data.graph import Graph, topology_of
from dmptorch.data.labelled import by_edge
from dmptorch.data.observations.detection import first_value
from dmptorch.data.summary import Summary
from dmptorch.data.topology import Topology
from dmptorch.inference.dynamics import Dynamics, Structure
from dmptorch.inference.scheme import RECOVERING, SIMPLE, Chance, Exit, Scheme
from dmptorch.models import state
from dmptorch.models.couplings import Bounded, edge_couplings, in_range, node_values, per_item, repeated
from dmptorch.models.durations import Duration
from dmptorch.models.regression.predictor import Predictor
from dmptorch.models.regression.specification import SUSCEPTIBILITY, Regression, predictor_of

BACKENDS = ("auto", "fused", "scatter")
PROGRESSION_SUFFIX = "_chance"
"""Ends the name of a regression on the chance of a progression. Those are in the order of `Dynamics.progression`."""
_TRIAL_COUPLINGS = (0.001, 0.5, 0.999)  # a hazard from outside the package may be 0 on a part of their range


class BaseProcess(nn.Module):
    """A graph, its couplings, a background, and the hazard that a coupling stands for. `Process` adds inference.

    Attributes:
        step_length: of a step in the table that the model was fitted to, if that had a clock.
        contacts, calendar: what was given as `contacts`, if it is a matrix and if it is `Contacts`.
        detection: the chances of observation in its `types`, such as `sensitivity`, if the model was fitted to cascades
            that left those to be learned.
        susceptibility: if given, calling it returns the `[N]` factors on the hazards of each node.
    """

    continuous: ClassVar[bool] = False
    _varies_in_time: ClassVar[bool] = True  # whether its couplings may
    contacts: Tensor | None
    calendar: Contacts | None = None

    def __init__(
        self,
        graph: Graph | None,
        alpha: Any,
        tied: Any,
        backend: str,
        background: Any,
        contacts: Any,
        susceptibility: Any,
    ) -> None:
        super().__init__()
        if not isinstance(graph, Graph | None):
            raise InputError(
                f"the graph is a {type(graph).__name__}; make a dt.Graph of it, as with dt.Graph.from_networkx"
            )
        choice("backend", backend, BACKENDS)
        self.graph = Graph([], 1) if graph is None else graph
        self.backend = backend
        self.step_length: str | None = None
        self.couplings: nn.Module = edge_couplings(topology_of(self.graph), alpha, tied, rates=self.continuous)
        if graph is None and isinstance(self.couplings, Bounded):
            self.couplings.hold_as_buffer()  # DistributedDataParallel would wait for its gradient
        self.outside: Bounded | Predictor | None = None
        self.detection: Bounded | None = None
        self.susceptibility: Predictor | None = None
        if susceptibility is not None:
            if not isinstance(susceptibility, Regression):
                raise InputError(
                    f"susceptibility is {describe(susceptibility)}; give a dt.Regression on the nodes' covariates"
                )
            self.susceptibility = predictor_of(susceptibility, topology_of(self.graph), SUSCEPTIBILITY, rates=True)
        if background is not None:
            add_background(self, background)
        if isinstance(contacts, Contacts):
            if self.continuous:
                raise InputError(
                    f"Contacts are in whole steps, and {type(self).__name__} has none; use dt.SI or dt.SIR"
                )
            self.calendar, contacts = contacts.align(self.graph), None
        if contacts is not None:
            contacts = by_edge("contacts", contacts, topology_of(self.graph))
            if np.ndim(numeric("contacts", contacts)) != 2:
                raise InputError(f"contacts must be a matrix; give [{self.graph.num_edges}, steps], from step 1 on")
            contacts = per_item("contacts", contacts, self.graph.num_edges, "edge", rates=True, by_step=True)
        self.register_buffer("contacts", contacts)
        with torch.no_grad():
            check_couplings(self, self.couplings(), self.graph.num_edges)

    @property
    def alpha(self) -> Tensor:
        """The couplings `[E]`, or `[E, steps]` if they vary, in the graph's edge order. Gradients flow through them."""
        couplings = self._modules["couplings"]  # attribute access on a module takes a microsecond
        assert couplings is not None
        if isinstance(couplings, Bounded):
            return couplings()
        return check_couplings(self, couplings(), self.graph.num_edges)

    @property
    def background(self) -> Tensor | None:
        """Each node's chance in a step of activation from outside the network, `[N]`, if the model has one."""
        return None if self.outside is None else self.outside()

    @property
    def recovery(self) -> Tensor | None:
        """Each node's chance of recovering in a step, `[N]`, if nodes recover."""
        return None

    def hazard(self, chance: Tensor) -> Tensor:
        """Give an edge's chance of transmitting at each age of its sender. A new process overrides this.

        Args:
            chance: `[..., E, steps]`, the couplings in each step, after any `contacts`.

        Returns:
            `[..., E, steps, K]`, for the ages `1..K`. The last serves all later ones. By default age does not matter.
        """
        return chance.unsqueeze(-1)

    def _scheme(self) -> Scheme:
        """The process as data. Its chances are those of `recoveries`, `reaction` and the durations."""
        return SIMPLE

    def _reaction_rows(self, values: Tensor) -> tuple[list[str], Tensor]:
        """The names and the values that a result shows for the `[..., n]` values of `reaction`."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"{self.graph}, backend={self.backend!r}"

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        entries = state.describe(topology_of(self.graph)) | state.describe_process(self)
        entries |= state.describe_detection(detection_rows(self))
        destination.update({prefix + name: held for name, held in entries.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        state.check_process(self, state_dict, prefix)
        if (rows := state.take_detection(state_dict, prefix)) and prefix + "detection.raw" in state_dict:
            _hold_detection(self, rows)
        state.realign(self, topology_of(self.graph), state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)


def add_background(model: BaseProcess, background: Any) -> None:
    outside = node_values("background", background, model.graph, rates=model.continuous)
    check_values("background", outside(), rates=model.continuous)
    model.outside = outside.to(next(chain(model.parameters(), outside.parameters())))
    if sum(predictor.design.each_cascade for predictor in predictors(model).values()) > 1:
        raise InputError("both the couplings and the background are varying by cascade; keep that for one of them")


def add_detection(model: BaseProcess, rows: Sequence[str]) -> None:
    """Give the model those of some chances of observation that it lacks."""
    _hold_detection(model, tuple(sorted({*detection_rows(model), *map(str, rows)})))


def _hold_detection(model: BaseProcess, rows: tuple[str, ...]) -> None:
    """For just these rows. Those that the model has keep their values, and a frozen module stays frozen."""
    old, old_rows = model.detection, detection_rows(model)
    if rows == old_rows:
        return
    new = Bounded(torch.tensor([first_value(row) for row in rows], dtype=torch.float64))
    new.types = rows
    new.to(next(chain(model.parameters(), new.parameters())))
    if old is not None:
        new.requires_grad_(old.raw.requires_grad)
        with torch.no_grad():
            for row in set(rows) & set(old_rows):
                new.raw[rows.index(row)] = old.raw[old_rows.index(row)]
    model.detection = new


def detection_rows(model: BaseProcess) -> tuple[str, ...]:
    """The name of each entry of `detection`."""
    return () if model.detection is None else model.detection.types or ()


def node_modules(model: BaseProcess) -> dict[str, Bounded | Predictor]:
    """By name, those that give each node a value."""
    return {
        name: module
        for name, module in model.named_children()
        if (isinstance(module, Predictor) and name != "couplings")
        or (isinstance(module, Bounded) and name in ("outside", "recoveries"))
    }


def predictors(model: BaseProcess) -> dict[str, Predictor]:
    """The regressions, by their names as modules."""
    return {name: module for name, module in model.named_children() if isinstance(module, Predictor)}


def has_varying_background(model: BaseProcess) -> bool:
    """Whether it differs by step or by cascade."""
    if isinstance(outside := model.outside, Predictor):
        return outside.by_cascade or outside.by_step
    return outside is not None and outside.raw.ndim > 1


def dynamics_of(model: BaseProcess, alpha: Tensor | None = None) -> Dynamics:
    """With the model's own couplings, or with `alpha`, which is checked."""
    alpha = model.alpha if alpha is None else check_couplings(model, alpha, model.graph.num_edges)
    chance = alpha if alpha.ndim == 2 else alpha.unsqueeze(-1)
    return with_hazard(model, hazard_of(model, chance), model.background)


def with_hazard(model: BaseProcess, hazard: Tensor, background: Tensor | None) -> Dynamics:
    """The model's dynamics with a hazard as `hazard_of` gives it, and a background before any susceptibility."""
    by_node = [predictor() for name, predictor in predictors(model).items() if name.endswith(PROGRESSION_SUFFIX)]
    laws, reaction = [law() for law in duration_laws(model).values()], model._modules.get("reaction")  # noqa: SLF001
    return Dynamics(
        hazard,
        background_of(model, background),
        model.recovery,
        model.continuous,
        reaction=None if reaction is None else reaction(),
        durations=torch.cat(laws) if laws else None,
        calendar=None if model.calendar is None else calendar_of(model.calendar),
        detection=None if model.detection is None else model.detection(),
        progression=torch.cat(by_node) if by_node else None,
    )


def background_of(model: BaseProcess, background: Tensor | None) -> Tensor | None:
    """`Dynamics.background`: that one, `[N]` or `[..., N, B]`, after each node's susceptibility."""
    if background is None or model.susceptibility is None:
        return background
    ratios = model.susceptibility()
    return _scaled(model, background, ratios if background.ndim == 1 else ratios[:, None])


def _scaled(model: BaseProcess, chances: Tensor, ratios: Tensor) -> Tensor:
    """With their hazards so many times as large."""
    return chances * ratios.to(chances) if model.continuous else repeated(chances, ratios.to(chances))


def scheme_of(model: BaseProcess) -> Scheme:
    scheme = model._scheme()  # noqa: SLF001
    return scheme if model.detection is None else scheme._replace(detection=detection_rows(model))


def reaction_rows(model: BaseProcess, values: Tensor) -> tuple[list[str], Tensor]:
    return model._reaction_rows(values)  # noqa: SLF001


def duration_laws(model: BaseProcess) -> dict[str, Duration]:
    """By their names as modules, and in the order of `Dynamics.durations`."""
    return {name: law for name, law in model.named_children() if isinstance(law, Duration)}


def duration_exit(model: BaseProcess, law: Duration, before: str, *after: str) -> Exit:
    """The exit that one of the model's laws governs. An age at which a fixed law is sure needs no trial."""
    laws = list(duration_laws(model).values())
    first = sum(len(each.hazards) for each in laws[: laws.index(law)])
    hazards = [0.5] * (len(law.hazards) - 1) + [1.0] if law.raw is not None else law.hazards.tolist()
    chances = (
        bool(hazard) if hazard in (0, 1) else Chance("durations", first + age) for age, hazard in enumerate(hazards)
    )
    return Exit(before, after, tuple(chances))


def needs_components(model: BaseProcess, data: Dataset, whole: Summary, varies: bool = False) -> bool:
    """`Evidence.by_components`: whether the engines over times of activation, and plain counting, cannot serve.

    Args:
        varies: whether a background that differs by step or by cascade takes the place of the model's.
    """
    scheme = scheme_of(model)
    if data.is_indirect or model.calendar is not None or scheme not in (SIMPLE, RECOVERING):
        return True
    if (varies or has_varying_background(model)) and not model.continuous:
        return scheme.moves_on or not (data.is_complete and whole.is_exact)
    if not scheme.moves_on:
        return False
    is_seen = data.recoveries is not None and not len(data.hidden) and whole.is_exact and not whole.vague_recoveries
    is_steady = model.contacts is None and has_built_in_hazard(model) and model.alpha.ndim == 1
    return not (is_seen and is_steady)


def suits_components(topology: Topology, data: Dataset, whole: Summary) -> bool:
    """Whether the engines over components, though not needed, do better: they sum over each small group exactly."""
    has_unknown_times = not (data.is_complete and whole.is_exact)
    return has_unknown_times and not data.continuous and not data.from_first and topology.is_households


def hazard_of(model: BaseProcess, chance: Tensor) -> Tensor:
    """`Dynamics.hazard`, from the couplings `[..., E, steps]`."""
    chance = _after_contacts(model, chance)
    hazard = model.hazard(chance)
    if not has_built_in_hazard(model):
        _check_hazard(model, chance, hazard)
    if not model._varies_in_time and hazard.shape[-2:] != (1, 1):  # noqa: SLF001
        raise Unsuited(f"{type(model).__name__} cannot vary by step or by age; give one coupling an edge")
    if model.susceptibility is None:
        return hazard
    return _scaled(model, hazard, model.susceptibility()[topology_of(model.graph).target, None, None])


def has_built_in_hazard(model: BaseProcess) -> bool:
    return str(type(model).hazard.__module__).startswith("dmptorch.")


def _after_contacts(model: BaseProcess, chance: Tensor) -> Tensor:
    if (contacts := model.contacts) is None:
        return chance
    rows = torch.arange(max(chance.shape[-1], contacts.shape[-1]), device=chance.device)
    chance, contacts = (part[..., rows.clamp(max=part.shape[-1] - 1)] for part in (chance, contacts.to(chance)))
    return chance * contacts if model.continuous else repeated(chance, contacts)


def _check_hazard(model: BaseProcess, chance: Tensor, hazard: Any) -> None:
    name = f"{type(model).__name__}.hazard"
    if not isinstance(hazard, Tensor) or hazard.shape[:-1] != chance.shape or not hazard.shape[-1]:
        found = f"the shape {list(hazard.shape)}" if isinstance(hazard, Tensor) else f"a {type(hazard).__name__}"
        raise InputError(f"{name} made {found} of couplings of shape {list(chance.shape)}; add one last axis, of ages")
    if model.continuous and hazard.shape[-1] > 1:
        raise InputError(f"{name} has {hazard.shape[-1]} ages, but a rate in continuous time cannot depend on age")
    check_values(name, hazard, rates=model.continuous)


@torch.no_grad()
def possible_hazards(model: BaseProcess, hazard: Tensor) -> Tensor:
    """`Structure.possible`: those positive in `hazard`, which the model gave, or under some trial couplings."""
    possible = hazard > 0 if hazard.ndim == 3 else (hazard > 0).any(dim=0)
    for coupling in (0.5,) if has_built_in_hazard(model) else _TRIAL_COUPLINGS:
        possible = possible | (model.hazard(_after_contacts(model, hazard.new_full(hazard.shape[-3:-1], coupling))) > 0)
    return possible


@torch.no_grad()
def structure_of(model: BaseProcess) -> Structure:
    dynamics = dynamics_of(model)
    return Structure.of(scheme_of(model), dynamics, possible_hazards(model, dynamics.hazard).numpy(force=True))


def aligned(model: BaseProcess, cascades: Cascades, topology: Topology | None = None) -> Dataset:
    """The cascades over the nodes of the model's graph or of `topology`, once both are of the right kind."""
    if not isinstance(model, BaseProcess):
        raise InputError(f"the model is a {type(model).__name__}; give a process, such as dt.SI(graph)")
    data = dataset_of(cascades)
    if data.continuous != model.continuous:
        kinds = ("whole steps", "continuous time")
        raise InputError(
            f"the cascades are in {kinds[data.continuous]} but {type(model).__name__} runs in "
            f"{kinds[model.continuous]}; read them with continuous={model.continuous}"
        )
    if topology is None and model.graph.num_nodes == 1 and data.num_nodes > 1:
        raise InputError("the model has no graph; build it with one, or give log_prob the cascades' graph=")
    data = data.aligned((topology or topology_of(model.graph)).labels)
    if model.calendar is None:
        return data
    return replace(data, starts=on_calendar(data.starts or Starts(np.zeros(len(data), dtype=np.int64)), model.calendar))


def calendar_cautions(model: BaseProcess, starts: Starts | None, ends: np.ndarray) -> list[str]:
    """If cascades run outside the steps in which contacts were watched."""
    if model.calendar is None or starts is None:
        return []
    known = model.calendar.num_steps
    if not (outside := np.count_nonzero((starts.times < -1) | (starts.times + ends > known))):
        return []
    return [
        f"{outside:,} cascades run over the steps {starts.times.min()} to {(starts.times + ends).max() - 1} of the "
        f"calendar, and the contacts cover only 0 to {known - 1}; nobody meets outside those, so shorten the cascades, "
        "or use contacts.repeated(times)"
    ]


def check_step(model: BaseProcess, data: Dataset) -> None:
    """A fitted coupling is a chance in one step, so a reader must not choose another length by itself."""
    step = data.step
    if step is not None and step.guessed and model.step_length not in (None, step.length):
        raise InputError(
            f"the model was fitted with a step of {model.step_length}, but {step.length} was chosen for these "
            f"cascades; read them with --step {model.step_length}, or with --step {step.length} if their times are in "
            "other units"
        )


def check_couplings(model: BaseProcess, alpha: Any, num_edges: int) -> Tensor:
    is_float = isinstance(alpha, Tensor) and alpha.is_floating_point() and alpha.ndim <= 2
    if not is_float or alpha.shape[:1] != (num_edges,) or 0 in alpha.shape[1:]:
        raise InputError(f"alpha is {describe(alpha)}; give a float tensor with {num_edges} rows")
    if not model._varies_in_time and (alpha.ndim == 2 or model.contacts is not None):  # noqa: SLF001
        remedy = "use whole steps" if model.continuous else "use dt.SIR"
        raise InputError(f"{type(model).__name__} cannot vary in time; give one coupling an edge, or {remedy}")
    check_values("alpha", alpha, rates=model.continuous)
    return alpha


def describe(value: Any) -> str:
    return f"{value.dtype} of shape {list(value.shape)}" if isinstance(value, Tensor) else f"{value!r:.60}"


def check_values(name: str, values: Tensor, *, rates: bool = False) -> None:
    if values.numel() and not values.is_meta and not is_traced():
        low, high = torch.aminmax(values.detach())
        if not (low.item() >= 0 and high.item() <= 1):
            in_range(name, numeric(name, values), rates=rates)


def is_traced() -> bool:
    """Whether tensors stand in for values, so that neither kernels nor checks can read them."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()  # noqa: SLF001
        or torch.autograd.forward_ad._current_level >= 0  # noqa: SLF001
    )
