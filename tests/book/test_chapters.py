"""What every stored chapter must be, checked without running it."""

import copy
import re

import nbformat

from tools import CHAPTERS
from tools.book import pages
from tools.chapter import faults, lint_faults
from tools.exercises import dress, find_exercises, has_tag, is_solution_code, unsealed
from tools.pages import refreshed

from . import NOTEBOOKS, each_chapter


def test_the_contents_list_every_page_and_nothing_else():
    assert sorted(pages()) == sorted([*NOTEBOOKS, *CHAPTERS.glob("*.md")])


@each_chapter
def test_a_stored_chapter_is_fit_to_publish(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert faults(notebook) + lint_faults(notebook) == []
    assert not any(cell.outputs for cell in notebook.cells if is_solution_code(cell))


@each_chapter
def test_starters_and_folding_match_the_tags(path):
    stored = unsealed(nbformat.read(path, 4))
    fresh = copy.deepcopy(stored)
    dress(fresh)
    assert [(c.source, c.metadata) for c in stored.cells] == [(c.source, c.metadata) for c in fresh.cells]


@each_chapter
def test_a_chapter_with_exercises_gives_nbval_something_to_compare_and_to_assert(path):
    notebook = unsealed(nbformat.read(path, 4))
    if find_exercises(notebook):
        assert any(has_tag(cell, "nbval-check-output") and cell.outputs for cell in notebook.cells)
        assert any("assert" in cell.source for cell in notebook.cells if cell.cell_type == "code")


def test_the_book_has_enough_exercises_and_widgets():
    exercises = [exercise for path in NOTEBOOKS for exercise in find_exercises(nbformat.read(path, 4))]
    assert len(exercises) >= 40
    assert {exercise.kind for exercise in exercises} == {"Derivation", "Coding", "Exploration"}
    assert sum(path.read_text(encoding="utf-8").count(r"<div class=\"boed-") for path in NOTEBOOKS) >= 8


def test_every_reference_is_listed_once_and_cited():
    keys = re.findall(
        r"^@\w+\{(.+?),", (CHAPTERS / "references.bib").read_text(encoding="utf-8"), re.MULTILINE
    )
    text = "".join(path.read_text(encoding="utf-8") for path in pages())
    assert sorted(keys) == sorted(set(re.findall(r"\(bibliography\.md#([\w-]+)\)", text)))


def test_the_pages_that_jupyterlab_shows_are_up_to_date():
    texts = {path.name: path.read_text(encoding="utf-8") for path in CHAPTERS.glob("*.md")}
    stale = [name for name, text in texts.items() if refreshed(text) != text]
    assert stale == [], "run `python -m tools.pages`"
