"""How the case studies and the scorecard show a study's table."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from boedlib.notebook import plots

from .claims import Margin

__all__ = ["beside_budgets", "label", "look", "signed"]

_OURS = (
    "BA full matrix",
    "BO fitted",
    "BO own guide",
    "BO fresh marginal",
    "BO closed form",
    "default",
)


def label(method: str) -> str:
    """A method's name, marked if the paper does not have it."""
    return f"{method} (ours)" if method in _OURS else method


def look(method: str, **overrides: Any) -> dict[str, Any]:
    """Keywords that draw a method. A variant has the colour of its plain form, and a dashed line."""
    line = "--" if " " in method else "-"
    return plots.style(method.split()[0], **{"label": label(method), "ls": line, **overrides})


def signed(margin: Margin, digits: int | None = None) -> str:
    """A margin as text, such as ``+0.0098 ± 0.0009``. By default, to two digits of its standard error."""
    if digits is None:
        digits = max(0, 1 - math.floor(math.log10(margin.stderr)))
    return f"{margin.value:+.{digits}f} ± {margin.stderr:.{digits}f}"


def beside_budgets(table: pd.DataFrame, columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Columns of text by method, after each method's steps and the processor time of all its runs.

    In a study that varies the size, the steps and the time are means over the sizes.
    """
    jobs = table.drop_duplicates("job").groupby("method", sort=False)
    sizes = table["size"].nunique() if "size" in table else 1
    budgets = {"steps": jobs["steps"].mean(), "CPU time (s)": jobs["cpu_seconds"].sum() / sizes}
    text = {name: values.dropna().map("{:,.0f}".format) for name, values in budgets.items()}
    shown = pd.DataFrame({**text, **columns}, index=table["method"].unique())
    return shown.fillna("").rename(index=label)
