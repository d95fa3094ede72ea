"""Formats that are not read, and whose text could pass for a table."""

from __future__ import annotations

import re

from dmptorch.data.errors import InputError
from dmptorch.io.atomic import PathLike

JSON = re.compile(r'\A\s*((```|//).*\s+)*+(\{\s*["}]|\[\s*[\[{\]])')
_SIGNATURES = {
    "JSON": JSON.pattern,
    "HTML": r"(?i)\A\s*<(!doctype html|html)",
    "XML": r"\A\s*<(\?xml|!--|!DOCTYPE|(\w+:)?(graphml|gexf))",
    "GDF": r"(?im)^(node|edge)def>",
    "Graphviz DOT": r"(?im)^[ \t]*(strict\s+)?(di)?graph\b[^\n{,]*\s*\{",
    "UCINET DL": r"(?i)\A\s*dl[\s,]+n[rcm]?\s*=(?!\s*\d+\s+format\s*=\s*edgelist1\s+data:)",  # that is an edge list
    "Netdraw VNA": r"(?im)^\*(node|tie) (data|properties)[ \t]*$",
    "DIMACS": r"(?m)^p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+\s+^[aecn][ \t]",
    "LEDA": r"(?m)^LEDA\.GRAPH",
    "Trivial Graph Format": r"\A(\d+ [^\n]+\n){2,}+#\n\d+ \d+",
    "an adjacency list of networkx": r"\A#[^\n]*\n# GMT \w{3} ",
    "a Markdown table": r"(?m)\A.*\|.*\n[ :|]*---[-:| ]*$",
    "a Git LFS pointer": r"\Aversion https://git-lfs",
    "R data": r"\A(RD[AX]\d\n|A\n[23]\n\d{6}\n)",
}


def refuse_foreign(text: str, path: PathLike, remedy: str = "export the table as CSV") -> None:
    head = text[:100_000]
    for name, signature in _SIGNATURES.items():
        if re.search(signature, head):
            raise InputError(f"{path} is {name}, which cannot be read here; {remedy}")
    if _is_lgl(head):
        raise InputError(f"{path} is igraph's LGL, which cannot be read here; {remedy}")


def _is_lgl(text: str) -> bool:
    """Whether each `# node` is followed by its neighbours, perhaps with weights, and so is no comment."""
    if not text.startswith("# "):
        return False
    neighbours: dict[str, set[str]] = {}
    has_edges = True  # every row is two whole numbers, as under the comments of an edge list
    for line in text.split("\n")[:-1]:
        if found := re.fullmatch(r"# (\S+)", line):
            own = neighbours.setdefault(found[1], set())
        elif neighbours and (found := re.fullmatch(r"([^\s,;|]+)( [-+.\de]+)?", line)):
            own.add(found[1])
            has_edges &= bool(re.fullmatch(r"\d+ \d+", line))
        else:
            return False
    listed = set().union(*neighbours.values())
    return not has_edges and not listed.isdisjoint(neighbours) and all(n not in row for n, row in neighbours.items())
