"""Under `pytest --nbval`, a chapter runs as the book's: a false claim fails, and every solution runs."""

import os

import pytest


def pytest_configure(config: pytest.Config) -> None:
    if config.getoption("nbval", False) or config.getoption("nbval_lax", False):
        os.environ["BOEDLIB_STRICT"] = "1"
