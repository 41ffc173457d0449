"""The experiments of Foster et al. (2020). Each module holds one, and runs it at any scale.

``studies.run("death", replicates=4, scale=0.1)`` runs one here and now, with a tenth of its steps.
``python -m studies`` runs them all at the paper's own settings, and
``studies.load("death")`` reads the table that it wrote.
"""

from .paper import published
from .runner import run
from .study import NAMES, Job, Study, find
from .tables import load, plus_minus, summarize

__all__ = ["NAMES", "Job", "Study", "find", "load", "plus_minus", "published", "run", "summarize"]
