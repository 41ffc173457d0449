"""With no tuning, optimize reaches 98% of the best EIG on problems from outside the paper."""

import warnings

import pytest
from gallery import GALLERY

import boedlib as boed


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", GALLERY)
def test_the_default_call_nearly_reaches_the_best_eig(name):
    problem = GALLERY[name]()
    design = boed.optimize(problem.model, seed=1).design
    exact, best = problem.eig(design.double().numpy().ravel()), problem.best_eig()
    assert 0.98 * best <= exact <= 1.002 * best  # above the best would mean that the reference search failed

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", boed.GapWarning)
        trap = boed.evaluate(problem.model, design, outer=4000, seed=1)
    assert len(caught) == (trap.upper.value - trap.lower.value > 0.2)
    assert not caught or exact > 10  # only a very precise experiment may defeat both a guide and a pool
    assert 0.9 * exact - 4 * trap.lower.stderr <= trap.lower.value <= exact + 4 * trap.lower.stderr
    assert trap.upper.value >= exact - 4 * trap.upper.stderr
