"""What a reader wants of a table, and which columns give it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from dmptorch.data.errors import InputError, choice, some
from dmptorch.io.cells import is_count, key
from dmptorch.io.labels import INFECTOR

Columns = Mapping[str, Any] | None
"""By role: a column's name, its number from 1, or "none"."""


class Role(NamedTuple):
    """Attributes:
    usual: patterns of the names that its column may have, as `bare` spells them. Earlier ones win.
    is_coded: whether a missing code that names no column applies to it. A column of labels may then name nobody.
    """

    name: str
    kind: Literal["label", "time", "number", "flag", "text"]
    usual: tuple[str, ...] = ()
    is_needed: bool = True
    is_coded: bool = False


class Form(NamedTuple):
    """A kind of table.

    Attributes:
        option: how a message tells the user to name the column of a `{role}`.
        order: the roles of the first columns, if the table may lack a header.
        has_covariates: whether its other columns are kept.
    """

    roles: tuple[Role, ...]
    option: str = "--columns {role}=NAME (columns=)"
    order: tuple[str, ...] = ()
    has_covariates: bool = False

    @property
    def needed(self) -> list[str]:
        return [role.name for role in self.roles if role.is_needed]

    def role(self, name: str) -> Role:
        return next(role for role in self.roles if role.name == name)


class Unfit(InputError):
    """A table lacks a column that its reader needs."""


_ID = "(id|name?|no|nr|num|number|code|label)?"
_EVENT = "(event|adopt|adoption|activation|infection|onset|unix|test|sample|sampling|swab|collection)"
_UNIT = "(year|week|day|hour|minute|second)"
_END = "(node|id)?({})(node|n|user|person)?(id|uuid|key|name|label)?"
_STEM = "(node|vertex|id|user|person|actor|state|country|name|participant|badge|tag|animal|ind)(id)?"

CASCADE = Role(
    "cascade",
    "label",
    (
        "(cascade|policy|item|meme|hashtag|tag|topic|story|url|post|tweet|message|thread|product|innovation|outbreak"
        f"|epidemic|contagion|episode|run|trial|simulation|realization){_ID}",
    ),
    is_needed=False,
)
NODE = Role(
    "node",
    "label",
    (
        "(node|user|vertex|state|country|region|county|city|site|person|individual|agent|actor|account|host|farm"
        f"|adopter|member|customer){_ID}|uid",
        f"(participant|patient|subject|animal|resident){_ID}|pid|case(id|name|no|number)",
        "id|name|label|case",
    ),
)
PERSON = NODE._replace(
    usual=(
        f"(node|user|person|individual|participant|patient|subject|animal|resident|member){_ID}|[pu]id",
        "(case)?id|case(no|number)?",
        "name|label",
    )
)
"""A node of a study, in whose tables `site` and `state` more often describe a row."""
TIME = Role(
    "time",
    "time",
    (
        f"{_EVENT}?(time|timestamp|date|datetime)({_UNIT}s?|s|secs?|mins?)?|t|(unix)?ts|when|onset"
        f"|(created|adopted|infected|activated|tested|sampled|collected)(at|on)|(date|year|time)of{_EVENT}",
        f"({_EVENT}|study)?((year|week|day)s?|step)|timestep",
        f"(date|time|day|t)(of)?({_EVENT}|infected|tested|sampled|collected)|month|quarter|period|epiweek|{_UNIT}s?",
        "tested|sampled|collected",
    ),
)
SOURCE = Role(
    "source",
    "label",
    (
        "from",
        _END.format("source|src|from|sender|tail|parent|origin|follower|ego|caller|infector") + f"|{INFECTOR}",
        f"{_STEM}[1a]|[vxp]1|u|i",
    ),
    is_coded=True,
)
TARGET = Role(
    "target",
    "label",
    (
        "to",
        _END.format("target|tgt|dst|dest|destination|to|receiver|recipient|head|child|followee|followed|alter")
        + "|callee|infectee(id)?",
        f"{_STEM}[2b]|[vxp]2|v|j|(neighbou?r|friend)\\w*",
    ),
    is_coded=True,
)
_CASE = TARGET._replace(usual=(*TARGET.usual, "(case|node|person|patient)?id|case|node|person|patient"))

ATTRIBUTE = re.compile(
    "age(group|years)?|sex|gender|weight|height|score|value|count|cases|incidence|n|size|income|population|lat(itude)?"
    "|lon(g|gitude)?|severity|outcome|vaccinated|notes?|comments?|infector|parent|source|sign|type|alpha|rate|duration"
    "|time|timestamp|date|t|(t|time|date|day)?(of)?(recover(y|ed)|death|birth|report(ed)?)(time|date|day)?"
    "|(is|has)?(active|activated|adopt|adopted|adoption|infected|event|status|positive|result)"
)
"""The names of columns that describe a row, and so are never taken for a role that is left over."""
_ROW_NAMES = re.compile(r"|Unnamed: \d+|\.\.\.1|__index_level_\d+__|#|row[._ ]?names?", re.IGNORECASE)
_COUNTERS = ("index", "X", "level_0", "row", "rowid", "No", "No.")  # other names that a column of row numbers gets


def bare(name: Any) -> str:
    """A column's name as `key` spells it, without a unit in brackets."""
    return "" if name is None else key(re.sub(r"[(\[].*", "", str(name)))


def is_named(name: Any, role: Role) -> bool:
    return any(re.fullmatch(pattern, bare(name)) for pattern in (key(role.name), *role.usual))


def holds_row_names(name: Any, cells: Iterable[Any] = (None,)) -> bool:
    """Whether this column is the row names of R, or the index of pandas."""
    if _ROW_NAMES.fullmatch("" if name is None else str(name)):
        return True
    spelled = [str(cell) for cell in cells] if name in _COUNTERS else []
    return len(spelled) > 2 and all(map(is_count, spelled)) and len(set(spelled)) == len(spelled)


def is_none(name: Any) -> bool:
    """Whether the caller says that no column has the role."""
    return name is None or str(name).lower() == "none"


def numbered(columns: Columns) -> dict[str, int]:
    """The roles that are given by a number from 1, and their positions. Beside a 0, numbers are pandas' names."""
    given = {role: str(name) for role, name in (columns or {}).items()}
    if "0" in given.values():
        return {}
    return {role: int(name) - 1 for role, name in given.items() if re.fullmatch(r"[1-9]\d?", name)}


def check_columns(columns: Any, form: Form) -> None:
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns is {columns!r}; give a dictionary, such as {{'{form.needed[0]}': 'state'}}")
    for role in columns or {}:
        choice("a key of columns", role, [role.name for role in form.roles])


def matching_ends(names: Sequence[Any]) -> dict[str, list[int]]:
    """Two columns that are named alike, as `ego` and `alter` or `from_farm` and `to_farm` are.

    Alone, a name such as `source` may tell where a row came from.
    """
    spelled = [bare(name) for name in names]
    for patterns in zip(("source", *SOURCE.usual), ("target", *TARGET.usual), strict=True):
        ends = [[k for k, name in enumerate(spelled) if re.fullmatch(pattern, name)] for pattern in patterns]
        if all(ends):
            return {"source": ends[0], "target": ends[1]}
    for k, name in enumerate(spelled):
        for first, second in (("from", "to"), ("source", "target"), ("src", "dst")):
            if name.startswith(first) and (other := second + name.removeprefix(first)) in spelled:
                return {"source": [k], "target": [spelled.index(other)]}
    return {}


def candidates(names: Sequence[Any], form: Form, columns: Columns) -> dict[str, list[int]]:
    """For each role, the positions of the columns that may have it: as given, or else by the surest usual name."""
    found = {role: [k] * (k < len(names)) for role, k in numbered(columns).items()}
    for role, name in (columns or {}).items():
        same = [k for k, own in enumerate(names) if name is not None and own == name]
        found.setdefault(role, same or [k for k, own in enumerate(names) if key(name) and key(own) == key(name)])
    spelled = [bare(name) for name in names]
    if TARGET in form.roles and any(re.fullmatch(INFECTOR, name) for name in spelled):  # a list of cases
        form = form._replace(roles=tuple(_CASE if role == TARGET else role for role in form.roles))
    if SOURCE in form.roles and not found.keys() & {"source", "target"}:
        found |= matching_ends([None if [k] in found.values() else name for k, name in enumerate(names)])
    for rank in range(1 + max(len(role.usual) for role in form.roles)):
        for wanted in (each for each in form.roles if each.name not in found and rank <= len(each.usual)):
            taken = {k for positions in found.values() for k in positions}
            pattern = re.compile((key(wanted.name), *wanted.usual)[rank])
            if fitting := [k for k, name in enumerate(spelled) if k not in taken and pattern.fullmatch(name)]:
                found[wanted.name] = fitting
    return {role: positions for role, positions in found.items() if positions}


def assign(names: Sequence[Any], spare: Sequence[int], form: Form, columns: Columns, where: str) -> dict[str, int]:
    """The position of each role. One that is needed, or two of one kind, may take the only columns that are left over.

    Args:
        spare: the positions of the columns that have cells, and are not row names.
    """
    given = columns or {}
    shown = [name if k in spare or name in given.values() else None for k, name in enumerate(names)]
    found = candidates(shown, form, columns)
    listed = some((name for name in names if key(name)), 15)
    for role in (role for role, name in given.items() if role not in found and not is_none(name)):
        advice = f"choose from {listed}" if listed else f"it has {len(names)}; count them from 1"
        raise Unfit(f"{where} has no column {given[role]!r} for the {role}; {advice}")
    taken = {k for positions in found.values() for k in positions}
    left = [k for k in spare if k not in taken and key(names[k]) and not ATTRIBUTE.fullmatch(bare(names[k]))]
    lacking = [role for role in form.needed if role not in found and role not in given]
    kinds = {form.role(role).kind for role in lacking}
    if len(left) > len(lacking):  # a record's number
        left = [k for k in left if bare(names[k]) != "id"]
    if len(lacking) == len(left) <= 2 and len(kinds) == 1 and kinds != {"number"} and len(form.needed) > 1:
        found |= {role: [k] for role, k in zip(lacking, left, strict=True)}
    for role in (role for role in form.needed if role not in found):
        raise Unfit(
            f"{where} has the columns {listed or 'none'}, and needs one for the {role}; name it or give its number "
            f"with {form.option.format(role=role)}"
        )
    for role, positions in found.items():
        if len(positions) > 1:
            rivals = some(names[k] for k in positions)
            raise InputError(
                f"{where}: the {role} may be in any of {rivals}; choose with {form.option.format(role=role)}"
            )
    if len({positions[0] for positions in found.values()}) < len(found):
        raise InputError(f"columns is {columns!r}, which names a column twice; give each its own")
    return {role.name: found[role.name][0] for role in form.roles if role.name in found}
