"""The authors' algorithms for docking."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from .ascent import Ascent
from .bo import Coordinates
from .objectives import OUTER, Estimate, Theta, score_function
from .parts import Dirichlet, Independent, Normal, Perceptron

__all__ = ["COMPOUNDS", "Docking", "NetworkGuide", "ascent", "start"]

COMPOUNDS = 100
_SCORES = Coordinates(-75.0, 0.0, COMPOUNDS)
_LEAST_CHANCE = 2.0**-23


class Docking:
    """The problem. Its parameters are top and bottom, each beside its complement, then ee50 and the slope."""

    def __init__(self) -> None:
        self.distribution = Independent(
            Dirichlet(torch.tensor([25.0, 75.0])),
            Dirichlet(torch.tensor([4.0, 96.0])),
            Normal(torch.tensor(-50.0), torch.tensor(15.0)),
            Normal(torch.tensor(-0.15), torch.tensor(0.1)),
        )

    def prior(self, shape: tuple[int, ...]) -> Theta:
        return self.distribution.draw(shape)

    def log_prior(self, theta: Theta) -> Tensor:
        return self.distribution.log_prob(theta)

    def hit_rate(self, theta: Theta, design: Tensor) -> Tensor:
        top, bottom, ee50, slope = theta
        rise = torch.sigmoid((design - ee50[..., None]) * slope[..., None])
        return bottom[..., :1] + (top[..., :1] - bottom[..., :1]) * rise

    def outcome(self, theta: Theta, design: Tensor) -> Tensor:
        rate = self.hit_rate(theta, design)
        return (torch.rand_like(rate) < rate).to(rate)

    def log_likelihood(self, y: Tensor, theta: Theta, design: Tensor) -> Tensor:
        chance = 1 - y + (2 * y - 1) * self.hit_rate(theta, design)
        return chance.clamp(min=_LEAST_CHANCE).log().sum(-1)


class NetworkGuide(nn.Module):
    """The prior's families, set by a network. It starts far from the prior, with outputs near zero."""

    def __init__(self, runs: int) -> None:
        super().__init__()
        self.network = Perceptron(runs, COMPOUNDS, 8)

    def forward(self, y: Tensor) -> Independent:
        outputs = self.network(y - 0.5)
        positive = softplus(outputs)
        return Independent(
            Dirichlet(positive[..., 0:2]),
            Dirichlet(positive[..., 2:4]),
            Normal(outputs[..., 4], positive[..., 5]),
            Normal(outputs[..., 6], positive[..., 7]),
        )


def start() -> Tensor:
    """The evenly spaced scores from which every run starts."""
    return torch.linspace(-70, -10, COMPOUNDS)


def ascent(method: str, runs: int) -> Ascent:
    """ACE, PCE or BA by the score function. The baseline is the last estimate, with the wrong sign for BA."""
    problem = Docking()
    logits = ((start() - _SCORES.low) / (_SCORES.high - _SCORES.low)).logit().repeat(runs, 1)
    guide = NetworkGuide(runs)

    def objective(last: Tensor) -> Estimate:
        baseline = -last if method == "BA" else last
        design = _SCORES.decode(logits)[:, None]
        return score_function(method, problem, guide, design, OUTER[method], baseline)

    parameters = [logits] if method == "PCE" else [logits, *guide.parameters()]
    return Ascent(objective, parameters, runs, design=lambda: _SCORES.decode(logits))
