"""Every history of a small outbreak with its probability, written without the package's code."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np


class Law(NamedTuple):
    """`hazard(edge, step, age)` is the chance that an edge transmits. The lists are chances of 1, 2, ... steps."""

    edges: list
    hazard: object
    latent: list | None = None
    infectious: list | None = None
    background: float = 0.0
    thresholds: list | None = None
    stifling: float | None = None


def geometric(recovery, horizon):
    chances = recovery * (1 - recovery) ** np.arange(horizon)
    return [*chances, 1 - chances.sum()]


def courses(law, end):
    """`{(activation, onset, recovery): its chance given the activation}`, where `end` means later."""
    if law.stifling is not None:  # the chances of the stops depend on the neighbours
        return {(time, time, min(stop, end)): 1.0 for time, stop in combinations(range(end + 2), 2)}
    found = {}
    latent = list(enumerate(law.latent, 1)) if law.latent else [(0, 1.0)]
    infectious = list(enumerate(law.infectious, 1)) if law.infectious else [(end, 1.0)]
    for time, (wait, one), (length, two) in product(range(end + 1), latent, infectious):
        course = time, min(time + wait, end), min(time + wait + length, end)
        found[course] = found.get(course, 0) + one * two
    return {course: chance for course, chance in found.items() if chance > 0}


def enumerate_histories(law, nodes, end, source):
    """`[H, N, 3]` courses, their `[H]` probabilities, and the `[H, E]` chances that each edge transmitted."""
    own = courses(law, end)
    index = np.array(list(product(range(len(own)), repeat=nodes)))
    histories, chance = np.array(list(own))[index], np.array(list(own.values()))[index].prod(axis=1)
    time, onset, recovery = histories.transpose(2, 0, 1)
    chance = chance * np.where(time == 0, source, 1 - np.asarray(source)).prod(axis=1)
    carried = np.zeros((len(chance), len(law.edges)))
    for node in range(nodes if law.thresholds else 0):
        chance = chance * _under_thresholds(law, time, node, end, carried)
    for step in range(1, 0 if law.thresholds else end):
        if law.stifling is not None:
            spreads, met = (time < step) & (step <= recovery), np.zeros(time.shape)
            for k, i in law.edges:
                met[:, i] += spreads[:, k]
            goes_on = (1 - law.stifling) ** met
            chance = chance * np.where(spreads, np.where(recovery == step, 1 - goes_on, goes_on), 1).prod(axis=1)
        escape, tries = np.full(time.shape, 1.0 - law.background), []
        for edge, (k, i) in enumerate(law.edges):
            by_age = np.array([0.0, *(law.hazard(edge, step, age) for age in range(1, end))])
            tries.append(by_age[(step - onset[:, k]).clip(min=0)] * (step <= recovery[:, k]))
            escape[:, i] *= 1 - tries[-1]
        chance = chance * np.select([time > step, time == step], [escape, 1 - escape], 1).prod(axis=1)
        for edge, (_, i) in enumerate(law.edges):
            carried[:, edge] += (time[:, i] == step) * tries[edge] / (1 - escape[:, i]).clip(min=1e-300)
    return histories[chance > 0], chance[chance > 0], carried[chance > 0]


def _under_thresholds(law, time, node, end, carried):
    """The chance of a node's time given the others', over every threshold and every arrival along each edge."""
    into = [edge for edge, (_, i) in enumerate(law.edges) if i == node]
    arrives = {}  # by edge, `[H, end + 1]`
    for edge in into:
        table = np.zeros((end + 1, end + 1))
        for sent, step in combinations(range(end), 2):
            table[sent, step] = (1 - table[sent].sum()) * law.hazard(edge, step, step - sent)
        table[:, end] = 1 - table.sum(axis=1)
        arrives[edge] = table[time[:, law.edges[edge][0]]]
    own, whole = time[:, node], np.zeros(len(time))
    for arrivals in product(range(1, end + 1), repeat=len(into)):
        chance = np.prod([arrives[edge][:, step] for edge, step in zip(into, arrivals, strict=True)], axis=0)
        for theta, share in enumerate(law.thresholds, 1):
            met = [*sorted(arrivals), *[end] * theta][theta - 1]
            weight = (
                share * chance * (1.0 - law.background) ** (own - 1) * ((own == met) + law.background * (own < met))
            )
            whole += weight
            for edge, step in zip(into, arrivals, strict=True):
                carried[:, edge] += weight * (step <= own) * (step < end)
    carried[:, into] /= whole[:, None].clip(min=1e-300)
    return np.where(own == 0, 1, whole)


def states_of(histories, end):
    """`[H, N, T]`: 0 to 3 for S, E, I and R."""
    return (histories[..., None, :] <= np.arange(end)[:, None]).sum(axis=-1)


def likelihood_of_tests(histories, end, tests, sensitivity, specificity):
    states, likelihood = states_of(histories, end), np.ones(len(histories))
    for node, time, result in tests:
        state = states[:, node, time]
        positive = np.where(state == 2, sensitivity, 1 - specificity)
        likelihood *= {"positive": positive, "negative": 1 - positive}.get(result, state == "SEIR".find(result))
    return likelihood


def likelihood_of_reports(times, records, end, delay, chance):
    """Of `records [N]`, where 0 is an exact source and `end` no report."""
    table = np.zeros((2 * end + len(delay), end + 1))
    for time, (late, share) in product(range(1, end), enumerate(delay)):
        table[time, min(time + late, end)] += chance * share
    table[1:end, end] += 1 - chance
    table[0, 0] = table[end, end] = 1
    return table[times, records].prod(axis=1)
