"""Give each exercise on the site one fold for its check, and one for the whole of its solution."""

from docutils import nodes
from nbformat import NotebookNode

from tools.exercises import has_tag, is_solution_code, plain_code, unsealed, without_markers


def for_site(chapter: NotebookNode) -> NotebookNode:
    """A chapter with its solutions' outputs in view, and without what only a kernel or nbgrader needs."""
    notebook = unsealed(chapter)
    for cell in notebook.cells:
        if is_solution_code(cell):
            cell.source = without_markers(plain_code(cell))
            cell.metadata = {"tags": ["solution"]}
        elif has_tag(cell, "check"):
            cell.outputs = []
            cell.metadata["mystnb"] = {"code_prompt_show": "Show the check", "code_prompt_hide": "Hide it"}
    return notebook


def gather_solutions(doctree: nodes.document) -> None:
    """Move each solution's code cell into the folded box that holds its prose, on the side where it stood."""
    for cell in list(doctree.findall(nodes.container)):
        if "tag_solution" not in cell["classes"]:
            continue
        section = cell.parent
        box = next(
            child
            for child in section.children
            if isinstance(child, nodes.admonition) and child[0].astext().startswith("Solution")
        )
        after_title, at_end = 1, len(box)
        place = after_title if section.index(cell) < section.index(box) else at_end
        section.remove(cell)
        box.insert(place, cell)
