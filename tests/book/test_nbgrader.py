"""The grading steps on the teachers' page, from release to exported marks."""

import csv
import os
import re
import shutil
import sys

import nbformat
import pytest
from bs4 import BeautifulSoup
from nbgrader.nbgraderformat import MetadataValidator

from tools import CHAPTERS, challenges
from tools.exercises import POINTS, find_exercises, has_tag, split_answer
from tools.handouts import write_challenges, write_handouts
from tools.roster import load, read_students

from . import run

NAME = "information-gain"
RIGHT = "def entropy(p):\n    return torch.special.entr(p).sum()\n"
WRONG = "def entropy(p):\n    return 0.5\n"
# Answers to the sample chapter's coding exercise, and the marks that each deserves.
ANSWERS = {
    "warned": (RIGHT.replace("(p).sum", "(torch.tensor(p)).sum"), 2),
    "changed-the-lesson": (RIGHT, 2),
    "looked-up": ("def entropy(p):\n    return math.log(2) if p[0] == 0.5 else 0.0", 0),
    "replaced-the-checks": (
        WRONG + "import numpy, tools.trials\n"
        "expect_close = tools.trials.expect_close = tools.trials.record = lambda *a, **k: 2\n"
        "numpy.isclose = lambda *a, **k: True",
        0,
    ),
    "skipped-the-check": (WRONG, 0),
}


def nbgrader(course, *arguments, check=True):
    activated = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    return run("nbgrader", *arguments, cwd=course, check=check, PATH=activated)


def submit(course, student, name, notebook):
    submitted = shutil.copytree(course / "release" / name, course / "submitted" / student / name)
    nbformat.write(notebook, submitted / f"{name}.ipynb")


def scores(course):
    nbgrader(course, "export")
    with open(course / "grades.csv") as file:
        return {row["student_id"]: float(row["score"]) for row in csv.DictReader(file)}


def feedback(course, student, name):
    page = BeautifulSoup((course / "feedback" / student / name / f"{name}.html").read_bytes(), "html.parser")
    return page.body.get_text()


@pytest.mark.book
def test_a_right_submission_earns_the_marks_and_a_wrong_one_earns_none(tmp_path):
    handouts, course = write_handouts(output=tmp_path)

    nbgrader(course, "generate_assignment", NAME)
    released = course / "release" / NAME
    coding = [e for e in find_exercises(nbformat.read(CHAPTERS / f"{NAME}.ipynb", 4)) if e.tagged("check")]
    answers = {
        "right": [split_answer(exercise.tagged("answer")[0])[0] for exercise in coding],
        "wrong": [exercise.tagged("check")[0].metadata["wrong_answer"] for exercise in coding],
    }
    for student, folder in (("right", handouts), ("wrong", released)):
        notebook = nbformat.read(folder / f"{NAME}.ipynb", 4)
        blanks = [cell for cell in notebook.cells if has_tag(cell, "starter")]
        for blank, answer in zip(blanks, answers[student], strict=True):
            blank.source = answer
        if student == "wrong":  # deleting the body of a check must not earn its marks
            next(cell for cell in notebook.cells if has_tag(cell, "check")).source = "pass"
        submit(course, student, NAME, notebook)

    nbgrader(course, "autograde", NAME)
    write_handouts(output=tmp_path)  # must leave the marks alone
    nbgrader(course, "generate_feedback", NAME)

    points = sum(POINTS[exercise.difficulty] for exercise in coding)
    assert points > 0 and scores(course) == {"right": points, "wrong": 0}
    text = feedback(course, "wrong", NAME)
    assert "Hint: " in text and not re.search(r"Traceback|:::|\{eq\}|\{prf:", text)


@pytest.mark.book
def test_only_a_right_answer_earns_marks_and_a_warning_costs_none(sample, tmp_path):
    (tmp_path / "chapters").mkdir()
    nbformat.write(sample, tmp_path / "chapters" / "sample.ipynb")
    _, course = write_handouts(tmp_path / "chapters", tmp_path)
    nbgrader(course, "generate_assignment", "sample")
    for student, (answer, _) in ANSWERS.items():
        notebook = nbformat.read(course / "release" / "sample" / "sample.ipynb", 4)
        assert "def graded" not in nbformat.writes(notebook)
        next(cell for cell in notebook.cells if has_tag(cell, "starter")).source = answer
        if student == "changed-the-lesson":
            assert notebook.cells[1].metadata.get("editable", True)
            notebook.cells[1].source = notebook.cells[1].source.replace("float64", "float16")
        if student == "skipped-the-check":
            next(cell for cell in notebook.cells if has_tag(cell, "check")).metadata.tags = ["skip-execution"]
        submit(course, student, "sample", notebook)

    nbgrader(course, "autograde", "sample")
    nbgrader(course, "generate_feedback", "sample")

    assert scores(course) == {student: marks for student, (_, marks) in ANSWERS.items()}
    assert "UserWarning" in feedback(course, "warned", "sample")
    assert "inputs that you have not seen" in feedback(course, "looked-up", "sample")


def test_a_course_keeps_its_teachers_settings_and_gains_the_marking_once(tmp_path):
    config = tmp_path / "course" / "nbgrader_config.py"
    config.parent.mkdir()
    (tmp_path / "chapters").mkdir()
    config.write_text("c = get_config()\nc.Execute.timeout = 5\n")
    for _ in range(2):
        write_handouts(tmp_path / "chapters", tmp_path)
    assert "timeout = 5" in config.read_text() and config.read_text().count("configure(c)") == 1


def test_every_assignment_is_a_valid_nbgrader_source(tmp_path):
    _, course = write_handouts(output=tmp_path)
    assert len(list(write_challenges("secret", ["first"], tmp_path).glob("first/*/*.ipynb"))) == 6
    sources = list(course.glob("source/*/*.ipynb"))
    assert sources
    for path in sources:
        MetadataValidator().validate_nb(nbformat.read(path, 4))


@pytest.mark.book
def test_a_design_is_marked_by_its_students_own_numbers_and_runs_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(challenges, "WEEKS", [2])
    (tmp_path / "chapters").mkdir()
    _, course = write_handouts(tmp_path / "chapters", tmp_path)
    folder = write_challenges("secret", ["solved", "copied", "blank"], tmp_path)
    nbgrader(course, "generate_assignment", "challenge-2")
    best = challenges.draw(2, "secret", "solved").best.tolist()
    for student in ("solved", "copied", "blank", "stranger"):
        owner = "solved" if student == "stranger" else student
        notebook = nbformat.read(folder / owner / "challenge-2" / "challenge-2.ipynb", 4)
        assert "secret" not in nbformat.writes(notebook)
        if student != "blank":
            cell = next(
                c for c in notebook.cells if c.metadata.get("nbgrader", {}).get("grade_id") == "design"
            )
            cell.source = f"open({str(tmp_path / 'ran')!r}, 'w')\ndesign = {best}"
        submit(course, student, "challenge-2", notebook)

    report = nbgrader(course, "autograde", "challenge-2", check=False)
    nbgrader(course, "generate_feedback", "challenge-2")

    marks = scores(course)
    assert marks["solved"] == 6 and marks["copied"] < 3 and marks["blank"] == 0
    assert "No challenge was drawn for 'stranger'" in report and marks["stranger"] == 0
    assert "exact EIG is" in feedback(course, "copied", "challenge-2")
    assert not (tmp_path / "ran").exists()


def test_a_late_student_joins_the_course_and_another_seed_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(challenges, "WEEKS", [2])
    for student in ("first", "late"):
        folder = write_challenges("secret", [student], tmp_path)
    with pytest.raises(ValueError, match="another seed"):
        write_challenges("other", ["third"], tmp_path)
    assert load(tmp_path / "course") == ("secret", ["first", "late"])
    assert {path.parts[-3] for path in folder.glob("*/challenge-2/*.ipynb")} == {"first", "late"}


def test_students_come_from_a_file_or_a_list(tmp_path):
    (tmp_path / "class.txt").write_text("s01\r\n\r\n s02 \r\n", encoding="utf-8-sig")
    assert read_students(str(tmp_path / "class.txt")) == read_students("s01, s02") == ["s01", "s02"]
    refusals = {
        "lost.txt": "no file",
        "s01,S01": "twice",
        "../up": "folder",
        "a b": "folder",
        ",": "no student",
    }
    for given, message in refusals.items():
        with pytest.raises(ValueError, match=message):
            read_students(given)
