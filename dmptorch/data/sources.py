"""The chance that a node is a source, where that was not seen."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from dmptorch.data.dataset import Dataset
from dmptorch.data.enrolment import ANY_CASE
from dmptorch.data.errors import InputError, Unsuited, real
from dmptorch.data.observations.noise import NoisyTimes, PoissonNoise
from dmptorch.data.summary import Summary

HiddenSources = bool | float | Literal["one", "learned"] | None

_LONGEST_LEAD = 10  # steps; each costs as much as a step of the horizon
_OUTBREAK_STEPS = (10, 30)  # the fewest and the most for which a group's outbreak may have gone unrecorded
_WEAKEST_MODE = 1e-3  # of the noise's matrix that is inverted; weaker ones would only magnify sampling error


class Sources(NamedTuple):
    """The prior chance of being a source, for a node whose state at time 0 was not seen."""

    hidden: float  # a node that is hidden throughout
    visible: float  # any other
    lead: int = 0  # how many steps before time 0 a cascade may have begun, among hidden nodes or unrecorded cases

    def by_node(self, visible: np.ndarray) -> np.ndarray:
        return np.where(visible, self.visible, self.hidden)


def choose_sources(
    data: Dataset, hidden_sources: HiddenSources, whole: Summary | None = None, has_background: bool = False
) -> Sources:
    """The sources that `hidden_sources` of `fit` stands for. By default `data.whole` decides what it leaves open."""
    whole = data.whole if whole is None else whole
    if isinstance(hidden_sources, str):
        hidden_sources = _named(hidden_sources, whole)
    if data.has_unseen_introductions:
        return Sources(0.0, 0.0, _longest_silence(data))
    nodes = data.num_nodes
    rate = _seen_rate(data, whole) or 1 / nodes
    unknown_start = data.from_first and len(data.hidden) > 0 and data.noise is None and not data.continuous
    if unknown_start and (hidden_sources is None or hidden_sources is True):
        rate = min(rate, 0.5)
        return Sources(rate, rate, min(data.horizon, _LONGEST_LEAD))
    rate = min(rate, 1 - 1 / (2 * nodes))  # a rate of 1 would rule out every later activation
    if hidden_sources is None:
        hidden_sources = may_hide_sources(data, whole)
    if isinstance(hidden_sources, bool | np.bool_):
        chance = rate if hidden_sources else 0.0
    else:
        chance = real("hidden_sources", hidden_sources, 0, 1)
    if has_background and data.reports is not None and whole.seen_sources:  # it began the cascades that show no source
        return Sources(chance, 0.0)
    if has_background and data.onset_state is not None:  # and those in which no node had begun by time 0
        return Sources(chance, chance)
    # A cascade with no seen source began somewhere. If not at a hidden node, then at a visible one.
    needs_visible_sources = whole.sourceless > 0 or data.noise is not None
    return Sources(chance, rate if chance == 0 and needs_visible_sources else chance)


def may_hide_sources(data: Dataset, whole: Summary) -> bool:
    """The default of `hidden_sources`: unless the study's design or one seen source in each cascade rules them out."""
    return whole.not_one_source > 0 and not data.sources_were_seen


def _longest_silence(data: Dataset) -> int:
    """From a group's introduction to the record that enrols it. Its follow-up is taken to be as long as an outbreak."""
    longest_delay = 0 if data.reports is None else len(data.reports.delay) - 1
    records_all = data.reports is not None and data.reports.chance == 1 and data.onset_state is None
    if records_all and not len(data.hidden) and data.enrolment != ANY_CASE:
        return max(longest_delay, 1)
    return longest_delay + int(np.clip(data.horizon, *_OUTBREAK_STEPS))


def _named(law: str, whole: Summary) -> bool:
    """Independent sources that stand for a named law, where nothing can be learned."""
    if law not in ("one", "learned"):
        raise InputError(f"hidden_sources is {law!r}; give True, False, a probability, 'one' or 'learned'")
    if law == "one" and whole.not_one_source:
        raise Unsuited(
            f"{whole.not_one_source:,} cascades do not have exactly one seen source, and only the method 'em' can "
            "then hold them to one; give hidden_sources=True or a probability"
        )
    return law == "learned"


def _seen_rate(data: Dataset, whole: Summary) -> float:
    """The share of sources among the nodes that were seen at time 0, or 0 if none was."""
    watched = whole.num_cascades * int(data.visible.sum()) - whole.unseen_starts
    if watched <= 0 or whole.before_first_look:
        return 0.0
    if data.noise is None or not whole.is_exact:
        return whole.seen_sources / watched
    counts = whole.by_step.astype(float)
    counts[-1] = watched - counts.sum()
    return float(denoise(counts / watched, data.noise)[0].clip(1 / watched, 1))


def denoise(recorded: np.ndarray, noise: PoissonNoise) -> np.ndarray:
    """The distributions of true times, `[..., T + 1]`, that give those recorded."""
    matrix = NoisyTimes(noise, recorded.shape[-1] - 1).matrix()
    normal = matrix @ matrix.T + _WEAKEST_MODE**2 * sparse.eye_array(matrix.shape[0])  # least squares, with a ridge
    return linalg.splu(normal.tocsc(), permc_spec="NATURAL").solve(matrix @ recorded.T).T
