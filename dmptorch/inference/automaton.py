"""A `Scheme` unfolded into the tables that kernels read: a state for each compartment and age, and their moves."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from dmptorch.data.contacts import NO_CALENDAR
from dmptorch.data.errors import InputError
from dmptorch.inference.dynamics import Structure
from dmptorch.inference.scheme import BY_NODE, Chance, Exit, Scheme
from dmptorch.kernels.automata import arrivals, tables
from dmptorch.kernels.automata.tables import (
    ANY_READING,
    AWAY,
    ENTRY,
    MISSED,
    NO_RECORD,
    ONSET,
    ORDINARY,
    RECORDED,
    REPORTED,
    SHOWN,
    Process,
)

_MOST_MOVES = np.iinfo(np.int16).max  # which a history can number

Trials = tuple[tuple[Chance, bool], ...]
"""Some chances, each with whether it must succeed."""


class Extras(NamedTuple):
    """What inference needs beyond the scheme's own states and moves.

    Attributes:
        remembers: whether a node that returns to the first compartment differs from one that never left it.
        ages: up to which every infectious compartment counts its age.
        absences: whether nodes can be absent.
        learns_sources: whether being a source is a trial.
        readings: for each of the readings 1, 2, ..., as in `tables.MOVE`, its trials in each compartment.
        onset: the compartment into which a record is the first entry, if it is not about the activation.
        reporting: the chance of a report, if that is a trial.
        immune: the compartment in which a node may begin without having activated, and the chance of that.
    """

    remembers: bool = True
    ages: int = 1
    absences: bool = False
    learns_sources: bool = False
    readings: tuple[tuple[Trials, ...], ...] = ()
    onset: str | None = None
    reporting: Chance | None = None
    immune: tuple[str, Chance | float] | None = None


class _State(NamedTuple):
    compartment: int  # one past the last for a node that is absent
    age: int
    is_naive: bool = False  # as in `tables.STATE`
    had_onset: bool = False


class _Move(NamedTuple):
    before: _State
    after: _State
    phase: int = ORDINARY
    trials: Trials = ()
    infection: int = -1
    share: float = 1.0
    reading: int = ANY_READING
    record: int = NO_RECORD


class Automaton:
    """Nodes begin in state 0. Unless the extras say that it `remembers`, they also come back to that state.

    Args:
        columns: for each column of the hazard, whether some edge can transmit in it.
        first_cells: as in `Structure`.

    Attributes:
        states, moves, trials, infections, column: as in `tables.Process`.
    """

    def __init__(
        self, scheme: Scheme, columns: tuple[bool, ...], first_cells: tuple[tuple[str, int], ...], extras: Extras
    ) -> None:
        self.scheme, self.extras = scheme, extras
        self._columns, self._first_cells = columns, dict(first_cells)
        self._number = {name: number for number, name in enumerate(scheme.compartments)}
        self._transmissions = sorted(scheme.transmissions, key=lambda each: self._number[each.before])
        self._exposed = np.array([self._number[each.before] for each in self._transmissions])
        self._ages = [self._ages_of(name) for name in scheme.compartments]
        self._states = self._list_states()
        self._place = {state: number for number, state in enumerate(self._states)}
        moves = [self._with_onset(move) for state in self._states for move in self._moves_from(state)]
        moves = [each for move in moves for recorded in self._by_record(move) for each in self._by_reading(recorded)]
        if len(moves) > _MOST_MOVES:
            remedy = ", or learn the accuracy of fewer kinds of test" * bool(extras.readings)
            raise InputError(
                f"the process has {len(moves):,} moves between its states and ages, and {_MOST_MOVES:,} are allowed; "
                f"use longer steps{remedy}"
            )
        self.infections = np.zeros(len(self._transmissions), dtype=tables.INFECTION)
        self.infections["after"] = [self._place[self._entered(each.after)] for each in self._transmissions]
        self.infections["cell"] = [
            -1 if each.chance is None else self._cell(each.chance) for each in self._transmissions
        ]
        self.infections["first_rival"] = np.searchsorted(self._exposed, self._exposed, "left")
        self.infections["last_rival"] = np.searchsorted(self._exposed, self._exposed, "right")
        self.column, roles = self._roles()
        self.states = self._state_table(moves, roles)
        self.moves, self.trials = self._move_tables(moves)
        self._mark_fates()

    @staticmethod
    def of(structure: Structure, extras: Extras) -> Automaton:
        columns = tuple(np.ravel(structure.possible.any(axis=(0, 1))).tolist())
        return _unfolded(structure.scheme, columns, tuple(structure.first_cells.items()), extras)

    def process(self, structure: Structure, chance: np.ndarray, lead: int = 0, background_from: int = 1) -> Process:
        """With the `chance` of each cell."""
        _, rows, columns = structure.possible.shape
        thresholds, stifles = self.scheme.thresholds, self.scheme.stifles
        rule = arrivals.rule_for(len(thresholds) + 1, stifles)
        contact_ptr, steps, tries = (np.asarray(part, np.int64) for part in structure.calendar or NO_CALENDAR)
        return Process(
            self.states,
            self.moves,
            self.trials,
            self.infections,
            self.column,
            rule,
            contact_ptr,
            steps,
            tries,
            chance=chance,
            rows=rows,
            columns=columns,
            background=structure.first_cells["background"] if structure.has_background else -1,
            background_rows=max(structure.background_rows, 1),
            background_infection=self._transmissions.index(self.scheme.transmissions[0]),
            lead=lead,
            background_from=background_from,
            thresholds=self._cell(thresholds[0]) if thresholds else -1,
            levels=len(thresholds) + 1,
            arrival_states=int(rule[:, 2].max()) + 1,
            lasting_role=int(self.states["role"][self.states["is_final"] > 0].max(initial=0)),
        )

    def state_of(self, compartment: np.ndarray, age: np.ndarray, is_naive: np.ndarray) -> np.ndarray:
        """The compartment one past the last is that of the absent."""
        states, oldest = self.states, np.array([*self._ages, 1])
        table = np.zeros((len(oldest), oldest.max() + 1, 2), dtype=np.int64)
        table[states["compartment"], states["age"], states["is_naive"]] = np.arange(len(states))
        return table[compartment, np.minimum(age, oldest[compartment]), is_naive.astype(np.int64)]

    @cached_property
    def reach(self) -> float:
        """The most steps after its activation in which a node can transmit."""
        moves = self.moves[self.moves["phase"] == ORDINARY]
        is_in = np.zeros(len(self.states), dtype=bool)
        is_in[self.moves["after"][self.moves["activates"] > 0]] = True
        last = 0
        for step in range(1, 2 * len(self.states) + 1):
            last = step if self.states["role"][is_in].any() else last
            is_in = np.bincount(moves["after"][is_in[moves["before"]]], minlength=len(is_in)) > 0
        return math.inf if last > len(self.states) else float(last)

    def _ages_of(self, name: str) -> int:
        by_age = any((name, None) in each.senders for each in self._transmissions)
        ages = [len(each.chances) for each in self.scheme.exits if each.before == name]
        if by_age:
            ages += [len(self._columns), self.extras.ages]
        return max(ages, default=1)

    def _list_states(self) -> list[_State]:
        absent = len(self._ages)
        states = [_State(0, 1, is_naive=True)]
        if self._has_second_start:
            states.append(_State(0, 1))
        states += [_State(number, age) for number in range(1, absent) for age in range(1, self._ages[number] + 1)]
        if self.extras.immune is not None:
            immune = {self._number[name] for name in self.scheme.onward_from(self.extras.immune[0])}
            states += [each._replace(is_naive=True) for each in states if each.compartment in immune]
        if self.extras.absences:
            states.append(_State(absent, 1, is_naive=True))
        if self.extras.absences and self.extras.remembers:
            states.append(_State(absent, 1))
        if self.extras.onset is not None:
            states += [each._replace(had_onset=True) for each in states if not each.is_naive]
        return states

    @property
    def _has_second_start(self) -> bool:
        return self.extras.remembers and (self.scheme.returns or self.extras.absences)

    def _entered(self, name: str) -> _State:
        return _State(self._number[name], 1, is_naive=self._number[name] == 0 and not self._has_second_start)

    def _moves_from(self, state: _State) -> list[_Move]:
        absent, moves = len(self._ages), []
        if state.compartment < absent:
            name = self.scheme.compartments[state.compartment]
            moves += self._own_moves(state, [each for each in self.scheme.exits if each.before == name])
            for number, each in enumerate(self._transmissions):
                if each.before == name:
                    moves.append(_Move(state, self._entered(each.after), infection=number))
        if state.compartment == absent or state == self._states[0]:
            moves += self._entries(state)
        if state == self._states[0]:
            moves += [_Move(state, self._entered(name), ONSET, share=share) for name, share in self.scheme.sources]
        if self.extras.absences:
            moves.append(_Move(state, _State(absent, 1, state.is_naive or not self.extras.remembers), AWAY))
        return moves

    def _entries(self, state: _State) -> list[_Move]:
        """A node is a source, or else it may be immune, or else it is in the first compartment."""
        failed: Trials = ((Chance("source"), False),) if self.extras.learns_sources else ()
        succeeded: Trials = ((Chance("source"), True),) if self.extras.learns_sources else ()
        moves = [_Move(state, _State(0, 1, state.is_naive), ENTRY, failed)]
        if self.extras.immune is not None and state.is_naive:
            name, chance = self.extras.immune
            immune = moves[0]._replace(after=_State(self._number[name], 1, is_naive=True))
            moves = [_given(moves[0], chance, False), _given(immune, chance, True)]
        for name, share in self.scheme.sources:
            moves.append(_Move(state, self._entered(name), ENTRY, succeeded, share=share))
        if self.extras.onset is not None and state.is_naive:
            moves.append(_Move(state, self._entered(self.extras.onset), SHOWN))
        return moves

    def _with_onset(self, move: _Move) -> _Move:
        """The state after a move remembers an onset in or before it."""
        onset = self.extras.onset
        has_onset = onset is not None and move.after.compartment == self._number[onset] and not move.after.is_naive
        return move._replace(after=move.after._replace(had_onset=move.before.had_onset or has_onset))

    def _is_unrecorded(self, state: _State) -> bool:
        return state.is_naive if self.extras.onset is None else not state.had_onset

    def _by_record(self, move: _Move) -> list[_Move]:
        """The variants of the move that a record is about, as `tables.RECORDED` describes."""
        if self._is_unrecorded(move.after) or not self._is_unrecorded(move.before):
            return [move]
        if (chance := self.extras.reporting) is None:
            return [move._replace(record=RECORDED)]
        reported, missed = move._replace(record=REPORTED), move._replace(record=MISSED)
        return [move._replace(record=RECORDED), _given(reported, chance, True), _given(missed, chance, False)]

    def _by_reading(self, move: _Move) -> list[_Move]:
        """A variant for each reading, which makes the trials of that reading in the compartment after the move."""
        is_present = move.after.compartment < len(self._ages)
        readings = [each[move.after.compartment] for each in self.extras.readings if is_present]
        if not any(readings):
            return [move]
        return [move._replace(trials=move.trials + own, reading=number) for number, own in enumerate([(), *readings])]

    def _own_moves(self, state: _State, exits: list[Exit]) -> list[_Move]:
        moves: list[_Move] = []
        stayed: Trials = ()
        for each in exits:
            chance = each.chances[min(state.age, len(each.chances)) - 1]
            if chance is False:
                continue
            left: Trials = stayed if chance is True else (*stayed, (chance, True))
            for place, name in enumerate(each.after):
                shares = tuple((share, number == place) for number, share in enumerate(each.shares[: place + 1]))
                is_immune = state.is_naive and state.compartment > 0
                after = _State(self._number[name], 1, is_naive=True) if is_immune else self._entered(name)
                moves.append(_Move(state, after, trials=left + shares))
            if chance is True:
                return moves
            stayed = (*stayed, (chance, False))
        older = state._replace(age=min(state.age + 1, self._ages[state.compartment]))
        return [_Move(state, older, trials=stayed), *moves]

    def _cell(self, chance: Chance) -> int:
        return self._first_cells[chance.part] + chance.number

    def _roles(self) -> tuple[np.ndarray, np.ndarray]:
        """The table `column`, and each state's role. Under thresholds that is its age."""
        columns = np.full((len(self._states), len(self._transmissions)), -1)
        compartments, ages, *_ = np.array(self._states).T
        for number, each in enumerate(self._transmissions):
            for name, column in each.senders:
                own = compartments == self._number[name]
                columns[own, number] = np.minimum(ages[own], len(self._columns)) - 1 if column is None else column
            if each.chance is None:
                columns[~np.array(self._columns)[columns[:, number]], number] = -1
        if self.scheme.thresholds:
            roles = ages * (compartments > 0)
            return np.ascontiguousarray(columns[np.unique(roles, return_index=True)[1]].T), roles
        distinct, roles = np.unique(columns, axis=0, return_inverse=True)  # the row of state 0 sorts first
        return np.ascontiguousarray(distinct.T), roles.ravel()

    def _state_table(self, moves: list[_Move], roles: np.ndarray) -> np.ndarray:
        table = np.zeros(len(self._states), dtype=tables.STATE)
        table["compartment"], table["age"], table["is_naive"], _ = np.array(self._states).T
        table["is_unrecorded"] = [self._is_unrecorded(state) for state in self._states]
        table["role"] = roles
        is_exposed = np.isin(table["compartment"], self._exposed)
        befores = [self._place[move.before] for move in moves]
        for end, side in (("first", "left"), ("last", "right")):
            table[f"{end}_infection"] = np.searchsorted(self._exposed, table["compartment"], side) * is_exposed  # type: ignore[call-overload]
            table[f"{end}_move"] = np.searchsorted(befores, np.arange(len(table)), side)  # type: ignore[call-overload]
        return table

    def _move_tables(self, moves: list[_Move]) -> tuple[np.ndarray, np.ndarray]:
        table = np.zeros(len(moves), dtype=tables.MOVE)
        table["before"] = [self._place[move.before] for move in moves]
        table["after"] = [self._place[move.after] for move in moves]
        for name in ("phase", "infection", "share", "reading", "record"):
            table[name] = [getattr(move, name) for move in moves]
        before, after = self.states[table["before"]], self.states[table["after"]]
        table["role"] = before["role"]
        table["is_exposed"] = (table["phase"] == ORDINARY) & (before["last_infection"] > 0)
        if_spared = tables.spared_by(before["first_infection"]) * table["is_exposed"]
        table["fate"] = np.where(table["infection"] >= 0, tables.struck_by(table["infection"]), if_spared)
        table["activates"] = before["is_naive"] > after["is_naive"]
        table["last_trial"] = np.cumsum([len(move.trials) for move in moves])
        table["first_trial"][1:] = table["last_trial"][:-1]
        listed = [trial for move in moves for trial in move.trials]
        trials = np.zeros(len(listed), dtype=tables.TRIAL)
        trials["cell"] = [self._cell(chance) for chance, _ in listed]
        trials["stride"] = [chance.part in BY_NODE for chance, _ in listed]
        trials["succeeds"] = [succeeds for _, succeeds in listed]
        return table, trials

    def _mark_fates(self) -> None:
        """Which states are final, and from which a node may yet be exposed."""
        states, moves = self.states, self.moves[self.moves["phase"] == ORDINARY]
        is_left = np.bincount(moves["before"], moves["before"] != moves["after"], len(states)) > 0
        lasting = states["role"][~is_left].max(initial=0)
        states["is_final"] = ~is_left & np.isin(states["role"], (0, lasting))
        at_risk = states["last_infection"] > 0
        while not at_risk[sooner := moves["before"][at_risk[moves["after"]]]].all():
            at_risk[sooner] = True
        states["is_at_risk"] = at_risk


def _given(move: _Move, chance: Chance | float, succeeds: bool) -> _Move:
    """With one more trial, whose chance is learned or fixed."""
    if isinstance(chance, Chance):
        return move._replace(trials=(*move.trials, (chance, succeeds)))
    return move._replace(share=move.share * (chance if succeeds else 1 - chance))


_unfolded = lru_cache(maxsize=32)(Automaton)
