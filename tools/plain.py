"""Rewrite a chapter's MyST as plain Markdown, which Colab, Formgrader and nbgrader's feedback can show."""

import copy
import re
from collections import Counter

from nbformat import NotebookNode

_EQUATION = re.compile(r"\s*\$\$ \(([\w-]+)\)")
_DIRECTIVE = re.compile(
    r"^(?P<fence>:{3,}|`{3,})\{(?:prf:)?(?P<kind>\w+)\} *(?P<title>.*)\n"
    r"(?P<options>(?::\w+:.*\n)*)(?P<body>(?s:.*?))^(?P=fence)$",
    re.MULTILINE,
)
_ROLE = re.compile(r"\{(?:eq|prf:ref)\}`([\w-]+)`")
_NUMBERED = {"theorem", "lemma", "proposition", "corollary", "definition", "algorithm", "remark"}


def in_plain_markdown(chapter: NotebookNode) -> NotebookNode:
    notebook = copy.deepcopy(chapter)
    counts: Counter[str] = Counter()
    names: dict[str, str] = {}

    def equation(match: re.Match[str]) -> str:
        counts["equation"] += 1
        names[match[1]] = f"({counts['equation']})"
        return f" \\tag{{{counts['equation']}}}\n$$"

    def directive(match: re.Match[str]) -> str:
        kind, title = match["kind"], match["title"].strip()
        heading = title or kind.capitalize()
        if kind in _NUMBERED:
            counts[kind] += 1
            name = f"{kind.capitalize()} {counts[kind]}"
            names.update(dict.fromkeys(re.findall(r":label: (\S+)", match["options"]), name))
            heading = f"{name}. {title}".strip()
        body = _DIRECTIVE.sub(directive, match["body"]).strip()
        return f"**{heading}**\n\n{body}" + ("\n\n∎" if kind == "proof" else "")

    prose = [cell for cell in notebook.cells if cell.cell_type == "markdown"]
    for cell in prose:
        cell.source = _DIRECTIVE.sub(directive, _EQUATION.sub(equation, cell.source))
    for cell in prose:
        cell.source = _ROLE.sub(lambda match: names[match[1]], cell.source)
    return notebook
