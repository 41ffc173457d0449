"""Keep the Markdown pages readable in JupyterLab, which knows none of Sphinx's directives.

Each such directive lies in a comment, followed by plain Markdown that this module writes from the same
facts. JupyterLab shows the Markdown, and the site runs the directive in its place.
"""

import inspect
import pkgutil
import re
from pathlib import Path
from typing import Any

import nbformat
import pybtex.database
from pybtex.style.formatting.plain import Style

from tools import CHAPTERS, ROOT
from tools.book import pages
from tools.exercises import find_exercises

_DIRECTIVE = r"^```\{(?P<name>eval-rst|bibliography|chapter-costs)\}\n(?s:.*?)^```$"
_OPEN, _CLOSE = "<!-- for the site\n", "\n-->\n"
_END = "\n<!-- written by python -m tools.pages -->"
_BLOCK = re.compile(rf"(?:{_OPEN})?(?P<directive>{_DIRECTIVE})(?:{_CLOSE}(?s:.*?){_END})?", re.MULTILINE)


def directives_only(page: str) -> str:
    """A page as Sphinx should read it."""
    return _BLOCK.sub(lambda block: block["directive"], page)


def refreshed(page: str) -> str:
    """A page with each directive in its comment, and with Markdown that is up to date."""

    def rewrite(block: re.Match[str]) -> str:
        if block["name"] == "eval-rst":
            text = summaries(block["directive"])
        elif block["name"] == "bibliography":
            text = references()
        else:
            text = costs()
        return f"{_OPEN}{block['directive']}{_CLOSE}\n{text}\n{_END}"

    return _BLOCK.sub(rewrite, page)


def refresh() -> None:
    for path in CHAPTERS.glob("*.md"):
        page = path.read_text(encoding="utf-8")
        if (fresh := refreshed(page)) != page:
            path.write_text(fresh, encoding="utf-8")


def costs(source: Path = ROOT) -> str:
    """A table of what each chapter cost when its outputs were made."""
    rows = ["| Chapter | Run time (s) | Peak memory (MB) | Exercises | Widgets |", "|---|--:|--:|--:|--:|"]
    processors = set()
    for path in (path for path in pages(source) if path.suffix == ".ipynb" and path.exists()):
        notebook = nbformat.read(path, 4)
        cost, text = notebook.metadata["cost"], path.read_text(encoding="utf-8")
        processors.add(cost["processor"])
        title = notebook.cells[0].source.partition("\n")[0].removeprefix("# ")
        widgets = sum(text.count(rf"class=\"boed-{kind}\"") for kind in ("slider", "app"))
        rows.append(
            f"| [{title}]({path.name}) | {cost['cpu_seconds']:.0f} | {cost['peak_megabytes']} "
            f"| {len(find_exercises(notebook))} | {widgets} |"
        )
    return "\n".join([*rows, "", f"Measured on one core of: {'; '.join(sorted(processors))}."])


def references() -> str:
    entries = Style().format_bibliography(pybtex.database.parse_file(CHAPTERS / "references.bib"))
    return "\n".join(f"- {_from_latex(entry.text.render_as('text'))}" for entry in entries)


def _from_latex(text: str) -> str:
    return re.sub(r"[{}]", "", text).replace("\N{NO-BREAK SPACE}", " ")


def summaries(directive: str) -> str:
    """The first paragraph of each docstring that a block of autodoc directives names."""
    lines = []
    for kind, path in re.findall(r"^\.\. auto(\w+):: (\S+)", directive, re.MULTILINE):
        target = pkgutil.resolve_name(path)
        if kind == "module":
            members = {name: getattr(target, name) for name in target.__all__}
            lines += [_summary(f"{path}.{name}", item) for name, item in members.items() if callable(item)]
        else:
            lines.append(_summary(path, target))
    return "\n".join(lines)


def _summary(name: str, item: Any) -> str:
    text = " ".join((inspect.getdoc(item) or "").partition("\n\n")[0].split())
    text = re.sub(r":math:`(.+?)`", r"$\1$", text)
    text = re.sub(r":\w+:`(?:~[\w.]*\.)?(.+?)`", r"`\1`", text)
    return f"- `{name}`: {text.replace('``', '`')}"


if __name__ == "__main__":
    refresh()
