"""The two updates of belief propagation, in plain torch on PyG scatter ops. `Propagation` gives their equations.

Every tensor holds logarithms, and is `[T + 1, ports or nodes, cascades]`. A node has one port for each neighbour.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor, logaddexp

from dmptorch.inference.factors import LOG_ZERO, Chances, Pair, chance_of_any

_LINEAR_BELOW = -30.0  # log(x) below which log(1 + x) and 1 - exp(-x) equal x, to 13 digits


class Ports(NamedTuple):
    owner: Tensor  # [P], the node that the port belongs to
    twin: Tensor  # [P], the neighbour's port back to that node
    num_nodes: int


def send(cavity: Pair, outgoing: Chances, incoming: Chances) -> Pair:
    """The message out through each port, as a function of the neighbour's time.

    Args:
        cavity: the owner's factor times the messages through all its other ports.
        outgoing, incoming: `[P, R, K, B]`, of the edges from the owner to the neighbour, and back.
    """
    end = len(cavity.caused) - 1
    _, rows, ages, _ = outgoing.success.shape
    uncaused, caused = (part.unbind() for part in cavity)

    def at(chances: Chances, step: int) -> Chances:
        return Chances(*(part[:, min(step, rows) - 1].transpose(0, 1) for part in chances))

    # The neighbour activates first. `onward [K, P, B]` is U(t, a) for each age.
    onward = caused[end].expand(ages, -1, -1)
    later = [caused[end]] * (end + 1)
    for step in range(end - 1, 0, -1):
        later[step] = logaddexp(caused[step], onward[0])
        tries = at(incoming, step)
        older = torch.cat([onward[1:], onward[-1:]])
        succeeds = tries.success + logaddexp(uncaused[step], caused[step])
        onward = logaddexp(succeeds, tries.failure + logaddexp(caused[step], older))
    later[0] = logaddexp(caused[0], onward[0])

    # The owner activates first. `active [K, P, B]` is W(t, a) for each age.
    nothing = torch.full_like(caused[0], LOG_ZERO)
    waiting = nothing.expand(ages, -1, -1)
    silent, sent = [later[0]], [nothing]
    for step in range(1, end + 1):
        aged = torch.cat([caused[step - 1][None], waiting])
        active = torch.cat([aged[:-2], logaddexp(aged[-2], aged[-1])[None]])
        tries = at(outgoing, step)
        waiting = active + tries.failure if step < end else active
        silent.append(logaddexp(_log_sum(waiting), later[step]))
        sent.append(_log_sum(active + tries.success) if step < end else nothing)
    return Pair(torch.stack(silent), torch.stack(sent))


def _log_sum(by_age: Tensor) -> Tensor:
    return by_age[0] if len(by_age) == 1 else by_age.logsumexp(dim=0)


def gather(messages: Pair, ports: Ports) -> tuple[Pair, Pair]:
    """The product of the messages into each node, and for each port that of the messages through its node's others.

    A message `(V, D)` is written as its total `A = V + D` and its pressure `x = log(A / V)`. A product then has the
    total `prod A` and the pressure `sum x`, and both are sums over a node's ports. The totals must be at most 1.
    """
    odds = messages.caused - messages.uncaused
    log_pressure = torch.where(odds < _LINEAR_BELOW, odds, logaddexp(odds, torch.zeros_like(odds)).log())
    deficits = _sums(-messages.total, ports)
    pressures = _log_sums(log_pressure, ports)

    def pair(deficit: Tensor, log_pressure: Tensor) -> Pair:
        pressure = log_pressure.exp()
        struck = torch.where(log_pressure < _LINEAR_BELOW, log_pressure, chance_of_any(pressure).log())
        return Pair((-deficit - pressure).clamp_min(LOG_ZERO), (struck - deficit).clamp_min(LOG_ZERO))

    return pair(deficits[0], pressures[0]), pair(deficits[1], pressures[1])


def _scatter(values: Tensor, ports: Ports, reduce: str = "sum") -> Tensor:
    from torch_geometric.utils import scatter  # importing PyG takes seconds

    return scatter(values, ports.owner, dim=1, dim_size=ports.num_nodes, reduce=reduce)


def _largest(values: Tensor, ports: Ports) -> tuple[Tensor, Tensor]:
    """Each node's largest value, and the mask of the ports that alone have it."""
    top = _scatter(values, ports, "max")
    is_top = values == top[:, ports.owner]
    return top, is_top & (_scatter(is_top.to(values.dtype), ports)[:, ports.owner] == 1)


def _sums(values: Tensor, ports: Ports) -> tuple[Tensor, Tensor]:
    """Each node's sum of values that are not negative, and for each port the sum over the node's other ports.

    Taking the largest value from the sum would cancel, so the others are added up for that port.
    """
    _, is_top = _largest(values, ports)
    whole = _scatter(values, ports)
    rest = _scatter(values.masked_fill(is_top, 0), ports)
    return whole, torch.where(is_top, rest[:, ports.owner], whole[:, ports.owner] - values)


def _log_sums(logs: Tensor, ports: Ports) -> tuple[Tensor, Tensor]:
    """`_sums`, with the values and the sums as logarithms."""
    top, is_top = _largest(logs, ports)
    scaled = (logs - top[:, ports.owner]).exp()
    whole = _scatter(scaled, ports)
    lesser = logs.masked_fill(is_top, LOG_ZERO)
    second = _scatter(lesser, ports, "max")
    rest = second + _scatter((lesser - second[:, ports.owner]).exp(), ports).log()
    others = top[:, ports.owner] + (whole[:, ports.owner] - scaled).log()
    return (top + whole.log()).clamp_min(LOG_ZERO), torch.where(is_top, rest[:, ports.owner], others)
