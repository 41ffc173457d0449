"""Six design problems, one for each week of the module, with different numbers for each student.

`problems` holds the six, `sheets` writes a student's notebook, and `marks` marks a design. None of them uses
boedlib, so a fault in the library cannot reach a mark.
"""

from tools.challenges.marks import WEEKS, Mark, draw, mark, mark_cell
from tools.challenges.sheets import assignment

__all__ = ["WEEKS", "Mark", "assignment", "draw", "mark", "mark_cell"]
