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
    "UCINET DL": r"(?i)\A\s*dl[\s,]+n[rcm]?\s*=",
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
