"""The seed and the students that a course's design challenges were drawn for. Marking draws them again."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

FILE = "challenges.json"


class Roster(NamedTuple):
    seed: str
    students: list[str]


def read_students(given: str) -> list[str]:
    """The ids in a file that has one on each line, or in a list with commas between."""
    if Path(given).suffix in (".txt", ".csv") and not Path(given).is_file():
        raise ValueError(f"There is no file {given}.")
    try:
        names = Path(given).read_text(encoding="utf-8-sig").splitlines()
    except OSError:
        names = given.split(",")
    students = [name.strip() for name in names if name.strip()]
    if not students:
        raise ValueError(f"{given!r} names no student.")
    for student in students:
        if not re.fullmatch(r"\w[\w.@-]*", student):
            raise ValueError(f"{student!r} cannot name a student's folder. Use letters, digits and . @ _ -")
        if sum(other.casefold() == student.casefold() for other in students) > 1:
            raise ValueError(f"{student!r} is listed twice. Each student needs an id of their own.")
    return students


def load(course: Path) -> Roster:
    return Roster(**json.loads((course / FILE).read_text(encoding="utf-8")))


def enrol(course: Path, seed: str, students: Sequence[str]) -> None:
    """Record the seed, and add students to those that the course already has."""
    before = load(course) if (course / FILE).exists() else Roster(seed, [])
    if before.seed != seed:
        raise ValueError(
            f"This course's challenges were drawn from another seed, and are marked by it. Give that seed, "
            f"or delete {course / FILE} if none has been handed out."
        )
    course.mkdir(parents=True, exist_ok=True)
    roster = Roster(seed, sorted({*before.students, *students}))
    (course / FILE).write_text(json.dumps(roster._asdict(), indent=1), encoding="utf-8")
