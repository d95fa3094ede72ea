"""A process as data: its compartments, and the ways in which a node goes from one to another."""

from __future__ import annotations

from typing import NamedTuple

BY_NODE = ("recovery", "progression", "source")


class Chance(NamedTuple):
    """An entry of one of the `PARTS` of some `Dynamics`. If the part is `BY_NODE`, node `i` has `number + i`."""

    part: str
    number: int = 0


class Transmission(NamedTuple):
    """Neighbours move a node from the compartment `before` to `after`.

    Attributes:
        senders: each compartment that does so, with its column of the hazard. `None` stands for a column for each age.
        chance: of every try, in place of the edge's hazard.
    """

    before: str
    after: str
    senders: tuple[tuple[str, int | None], ...]
    chance: Chance | None = None


class Exit(NamedTuple):
    """A node that is not infected in a step may leave the compartment `before` by itself.

    Several exits from one compartment are tried in their order.

    Attributes:
        chances: of leaving at each age, of which the last serves all later ones. `True` is sure, and `False` never.
        shares: for each of `after` but the last, the chance of going there if not to an earlier one.
    """

    before: str
    after: tuple[str, ...]
    chances: tuple[Chance | bool, ...]
    shares: tuple[Chance, ...] = ()


class Scheme(NamedTuple):
    """Nodes begin in the first compartment, and to activate is to leave it for the first time.

    Attributes:
        transmissions: of which the background drives the first.
        sources: the compartments in which a source may begin, with their shares.
        thresholds: the chance that the first, the second, ... edge to reach a node activates it, if the earlier ones
            did not. The edge after those surely does. With thresholds, an edge reaches its receiver only once.
        detection: the rows, such as `sensitivity[swab]`, that are the entries of the part of that name.
    """

    compartments: tuple[str, ...]
    transmissions: tuple[Transmission, ...]
    exits: tuple[Exit, ...]
    sources: tuple[tuple[str, float], ...]
    thresholds: tuple[Chance, ...] = ()
    detection: tuple[str, ...] = ()

    @classmethod
    def of(cls, compartments: str, *exits: Exit) -> Scheme:
        """With a letter for each compartment. Nodes in `I` move their neighbours from the first to the second."""
        first, second = compartments[0], compartments[1]
        return cls(tuple(compartments), (Transmission(first, second, (("I", None),)),), exits, ((second, 1.0),))

    @property
    def infectious(self) -> tuple[str, ...]:
        """The compartments that can infect."""
        senders = {name for each in self.transmissions for name, _ in each.senders}
        return tuple(name for name in self.compartments if name in senders)

    @property
    def final(self) -> tuple[str, ...]:
        """Those that are never left, and cannot infect. To recover is to enter one."""
        left = {each.before for each in self.transmissions} | {each.before for each in self.exits}
        return tuple(name for name in self.compartments if name not in left and name not in self.infectious)

    def onward_from(self, name: str) -> tuple[str, ...]:
        """It and those that a node can go on to by itself, before it is back in the first."""
        found = [name]
        for before in found:
            onward = (after for each in self.exits if each.before == before for after in each.after)
            found += [after for after in dict.fromkeys(onward) if after not in (*found, self.compartments[0])]
        return tuple(found)

    @property
    def moves_on(self) -> bool:
        """Whether anything happens to a node besides its activation by a neighbour."""
        return len(self.compartments) > 2 or len(self.transmissions) > 1 or bool(self.exits)

    @property
    def returns(self) -> bool:
        """Whether a node can come back to the first compartment."""
        reached = [each.after for each in self.transmissions] + [name for each in self.exits for name in each.after]
        return self.compartments[0] in reached

    @property
    def stifles(self) -> bool:
        """Whether it is a rumour: spreaders stop each other with one chance, and nothing else ends their spreading."""
        first, *others = self.transmissions
        if len(others) != 1 or self.exits or others[0].chance is None:
            return False
        return others[0].before == first.after and others[0].senders == first.senders and others[0].after in self.final

    @property
    def reacts(self) -> bool:
        """Whether what an edge does to a node depends on the node's other neighbours."""
        return bool(self.thresholds) or len(self.transmissions) > 1

    @property
    def starts_unprompted(self) -> bool:
        """Whether a node can leave the first compartment by itself."""
        return any(each.before == self.compartments[0] for each in self.exits)

    @property
    def has_latency(self) -> bool:
        """Whether no node can infect in the step after its activation."""
        first = self.compartments[0]
        entered = {name for name, _ in self.sources}
        entered |= {each.after for each in self.transmissions if each.before == first}
        return not self.starts_unprompted and entered.isdisjoint(self.infectious)

    @property
    def is_infected_once(self) -> bool:
        """Whether one infection, from the first compartment, is all that can make a node infectious."""
        is_single = len(self.transmissions) == 1 or self.stifles
        return is_single and self.transmissions[0].before == self.compartments[0] and not self.returns


SIMPLE = Scheme.of("SI")
"""Nodes only activate, and their edges act independently."""

RECOVERING = Scheme.of("SIR", Exit("I", ("R",), (Chance("recovery"),)))
"""They also recover, each with a chance of its own."""
