"""What a handout shows. test_nbval.py works through each one with a live kernel."""

import re

import nbformat

from tools.exercises import find_exercises
from tools.handouts import assignment, handout

from . import each_chapter


@each_chapter
def test_a_handout_gives_nothing_away(path):
    chapter = nbformat.read(path, 4)
    notebook = handout(assignment(chapter))
    nbformat.validate(notebook)
    text = nbformat.writes(notebook)
    for giveaway in (
        "BEGIN SOLUTION",
        "**Solution",
        '"%%solution',
        "wrong_answer",
        "def graded",
        "output_type",
    ):
        assert giveaway not in text
    for before, after in zip(find_exercises(chapter), find_exercises(notebook), strict=True):
        blanks = [cell.source for cell in after.cells if cell.metadata.get("nbgrader", {}).get("solution")]
        assert blanks == ([cell.source for cell in before.tagged("starter")] or ["YOUR ANSWER HERE"])


@each_chapter
def test_an_assignment_has_no_markup_that_needs_myst(path):
    cells = assignment(nbformat.read(path, 4)).cells
    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert re.findall(r"^ *:::.*|^ *```\{.*|\{[a-z:]+\}`.*|^:\w+:.*|\$\$ \(.*", prose, re.MULTILINE) == []


def test_a_handout_numbers_its_equations_and_theorems(sample):
    text = "\n".join(cell.source for cell in assignment(sample).cells)
    assert "\\end{aligned} \\tag{1}\n$$" in text
    assert "**Theorem 1. The fair coin is the most uncertain**\n\nFor any coin" in text
    assert "**Proof**\n\nApply Jensen's inequality to (1).\n\n∎\n\nTheorem 1 is checked below." in text
