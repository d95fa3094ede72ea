"""What the site adds to the Markdown: the README as its home page, the commands' flags, and typeset equations."""

from __future__ import annotations

import html
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]

_FLAGS = "<!-- The site puts each command's help here. -->"
_EQUATION = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    if _FLAGS not in markdown:
        return markdown
    commands = re.findall(r"^ {4}(\w+)", _help(), re.MULTILINE)
    return markdown.replace(_FLAGS, "\n".join(f"## {name}\n\n```text\n{_help(name)}```\n" for name in commands))


def on_page_content(content: str, **_: Any) -> str:
    """Browsers draw MathML themselves, so the pages need no script from elsewhere."""
    return _EQUATION.sub(_typeset, content)


def _help(*command: str) -> str:
    line = [sys.executable, "-m", "dmptorch", *command, "--help"]
    plain = os.environ | {"COLUMNS": "90", "NO_COLOR": "1"}
    return subprocess.run(line, cwd=ROOT, env=plain, check=True, capture_output=True, text=True).stdout


def _typeset(match: re.Match[str]) -> str:
    opening, tag, latex, closing = match.groups()
    return opening + convert(html.unescape(latex), display="block" if tag == "div" else "inline") + closing
