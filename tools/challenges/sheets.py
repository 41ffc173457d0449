"""Write a student's challenge as a notebook in plain Markdown, which holds no answer and no marking code."""

import inspect
import re

import numpy as np
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from tools.challenges.marks import ENOUGH, draw
from tools.exercises import nbgrader_metadata

DESIGN_POINTS, WHY_POINTS = 6, 4
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}

IMPORTS = """\
import pyro.distributions as dist
import torch

import boedlib as boed"""

HAND_IN = f"""\
## Your design ({DESIGN_POINTS} points)

The mark depends on your design's exact expected information gain (EIG). Matching the usual design earns
nothing. Getting {ENOUGH:.0%} of the way from where marks start to the best possible EIG earns full marks,
and in between the mark is in proportion. A design that breaks a constraint earns nothing.

The next cell is read and not run, so write plain numbers in it. For a tensor, `print(tensor.tolist())` gives
a list that you can paste."""

BLANK = """\
# Replace the lines below by design = [...], with {size} numbers.
### BEGIN SOLUTION
### END SOLUTION"""


def assignment(week: int, seed: str | int, student: str | int) -> NotebookNode:
    """One student's challenge as an nbgrader source. Its two graded cells are the same for every student."""
    challenge = draw(week, seed, student)
    name = re.sub(r"[^\w .-]", lambda match: f"&#{ord(match[0])};", str(student).strip())
    numbers = [f"{key} = {np.asarray(getattr(challenge, key)).tolist()}" for key in challenge.given]
    design = nbgrader_metadata("design", solution=True, points=DESIGN_POINTS)
    why = nbgrader_metadata("why", solution=True, points=WHY_POINTS)
    cells = [
        new_markdown_cell(f"# Challenge {week}: {challenge.title}\n\n{inspect.getdoc(challenge)}"),
        new_markdown_cell(f"## Your numbers\n\nThese are for {name}. Other students have other numbers."),
        new_code_cell("\n".join(numbers)),
        new_markdown_cell(
            "## Your work\n\nWrite the model and search for a design. Add cells as you need them."
        ),
        new_code_cell(IMPORTS),
        new_markdown_cell(HAND_IN),
        new_code_cell(BLANK.format(size=challenge.size), metadata={"nbgrader": design}),
        new_markdown_cell(
            f"## Why it works ({WHY_POINTS} points)\n\nAnswer in a few lines. {challenge.question}"
        ),
        new_markdown_cell("Marked by hand.", metadata={"nbgrader": why}),
    ]
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    return new_notebook(cells=cells, metadata={"kernelspec": KERNEL})
