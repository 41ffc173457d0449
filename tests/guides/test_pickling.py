"""A trained bound can leave its process, although its model's likelihood cannot."""

import pickle

import pytest

import boedlib as boed

BOUNDS = [
    boed.ACE(),
    boed.BA(boed.guides.Linear()),
    boed.BA(boed.guides.MeanField()),
    boed.LikelihoodFreeACE(),
    boed.Marginal(),
]


@pytest.mark.parametrize("name", ["linear_gaussian", "death_process", "ces"])
@pytest.mark.parametrize("bound", BOUNDS, ids=repr)
def test_a_pickled_estimate_keeps_its_trained_guide(name, bound, seed):
    model = getattr(boed.models, name)()
    design = model.space.sample()
    before = boed.estimate(model, design, bound, steps=2, outer=50, seed=seed)
    loaded = pickle.loads(pickle.dumps(before))
    assert boed.estimate(model, design, loaded.bound, steps=0, outer=50, seed=seed).value == before.value
