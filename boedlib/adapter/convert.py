"""Sort the sites of a Pyro model into parameters, hidden noise and observations, and make a model of them."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._context import seeded
from ..problem.model import Model
from ..problem.precision import needs_float64
from ..problem.spaces import Space, as_space
from .outcome import Observations
from .prior import prior_of
from .structure import Structure

__all__ = ["from_pyro"]


def from_pyro(
    model: Callable[[Tensor], Any],
    observation_labels: str | Sequence[str],
    target_labels: str | Sequence[str] | None,
    space: Space,
) -> Model:
    """Turn a model written for ``pyro.contrib.oed`` into a :class:`Model`.

    The model is run on a few hundred random designs to find which sites depend on which. Priors may be
    hierarchical or discrete, and observations may depend on each other. Latent sites that are not targets are
    integrated out. If such a site depends on the design or on an observation, or if an observation has no
    density, the result can only be simulated.

    One observation site keeps its shape. Several are flattened and joined into one vector, in the order of
    ``observation_labels``, and :meth:`Experiment.tell` takes that vector or a dictionary of the sites. Each
    ``pyro.param`` is fixed at its present value, and Pyro's parameter store is left as it was.

    Args:
        model: A function of the design, which may carry leading batch dimensions.
        observation_labels: The name or names of the sites that the experiment observes.
        target_labels: The latent sites to learn about, or ``None`` for all. A target may be a function of
            other sites, recorded by ``pyro.deterministic`` or a ``Delta``.
        space: The feasible designs.

    Raises:
        ValueError: If a label names no site, a target's distribution depends on the design, or a site is
            conditioned on data, masked or scaled.
    """
    if not callable(model):
        raise TypeError(f"model must be a Pyro model, a function of the design, not {model!r:.80}.")
    space = as_space(space)
    result = _convert(model, observation_labels, target_labels, space)
    if needs_float64(result._prior, result.likelihood, space):
        with contextlib.suppress(ValueError):  # the check of the model warns if float64 does not work
            return _convert(functools.partial(_in_float64, model), observation_labels, target_labels, space)
    return result


def _in_float64(model: Callable[[Tensor], Any], design: Tensor) -> None:
    """Run a model so that the Python numbers in its distributions keep all their digits."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        model(design)
    finally:
        torch.set_default_dtype(before)


def _convert(
    model: Callable[[Tensor], Any], observation_labels: Any, target_labels: Any, space: Space
) -> Model:
    with seeded(0, "from_pyro"), torch.no_grad():
        structure = Structure(model, space)
        sites = list(structure.single)
        observed = _as_labels(observation_labels, "observation_labels", sites)
        random = [name for name in sites if name not in observed and name not in structure.derived]
        targets = random if target_labels is None else _as_labels(target_labels, "target_labels", sites)
        _check_roles(structure, observed, targets)

        structure.run_batch()
        downstream = structure.affected(observed, new_design=True)
        if moved := [name for name in targets if name in downstream]:
            raise ValueError(
                f"The targets {moved} depend on the design or on an observation, so they have no fixed "
                "prior to gain information against. Name only other sites in target_labels, and these will "
                "be integrated out."
            )
        last = max(sites.index(name) for name in (*observed, *targets))
        latent = [name for name in sites[: last + 1] if name in random or name in targets]
        noise = [name for name in latent if name in downstream]
        prior = prior_of(structure, [name for name in latent if name not in noise])
        observations = Observations(structure, observed)
        untraced_noise = structure.affected() & set(observed)
        if noise or untraced_noise or not all(structure.has_density(name) for name in observed):
            structure.check_broadcasting(set(latent + observed) - structure.affected())
            smooth = all(
                structure.single[name].distribution.has_rsample and name not in structure.derived
                for name in noise + observed
            )
            result = Model.from_simulator(
                prior,
                observations.simulate,
                space,
                differentiable=smooth and not untraced_noise,
                targets=targets,
            )
        else:
            structure.check_broadcasting(latent)
            result = Model(prior, observations, space, targets=targets)
    return result


def _as_labels(labels: Any, argument: str, sites: list[str]) -> list[str]:
    names = list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"{argument} must be a name or a list of names from the sites {sites}, not {labels!r:.80}."
        )
    if unknown := [name for name in names if name not in sites]:
        raise ValueError(f"{argument} names {unknown}, but the model's sites are {sites}.")
    if not names or len(set(names)) < len(names):
        raise ValueError(f"{argument} must name one or more of the sites {sites}, each once, not {names}.")
    return names


def _check_roles(structure: Structure, observed: list[str], targets: list[str]) -> None:
    sites = list(structure.single)
    if not targets:
        raise ValueError(
            f"There is nothing to learn: none of the sites {sites} is both random and unobserved."
        )
    if both := [name for name in targets if name in observed]:
        raise ValueError(f"{both} cannot be both observed and a target. The model's sites are {sites}.")
    if weighted := [name for name, site in structure.single.items() if site.weighted]:
        raise ValueError(
            f"The sites {weighted} have obs=, a factor, a mask, a scale or a subsampled plate, so running "
            "the model would not draw from its density. Remove those, and give past data to Experiment.tell."
        )
