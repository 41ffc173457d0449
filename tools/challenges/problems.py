"""The six challenges. Each class's docstring is the statement that the student reads."""

import itertools
import math
from functools import cached_property
from random import Random

import numpy as np
from scipy import ndimage
from scipy.special import comb, entr, expit, softmax

from tools.challenges.challenge import Challenge, InRange, OnBudget

PEAKS = 8  # how many of a grid's local maxima are polished


def log_uniform(random: Random, low: float, high: float, count: int) -> np.ndarray:
    """Draws to two significant figures. Only `random()` is promised to be the same in every Python."""
    return np.array([float(f"{low * (high / low) ** random.random():.2g}") for _ in range(count)])


def scattered(random: Random, low: int, high: int, count: int, gap: int) -> np.ndarray:
    """Increasing whole numbers from `low` to `high`, at least `gap` apart."""
    slack = high - low - gap * (count - 1)
    return low + np.sort([round(slack * random.random()) for _ in range(count)]) + gap * np.arange(count)


def clustered(random: Random, count: int, gap: int) -> np.ndarray:
    """Increasing whole numbers between 0 and 100, at least `gap` apart, with a few long stretches between."""
    stretches = log_uniform(random, 1, 1000, count + 1)
    slack = 100 - gap * (count + 1)
    return np.floor(np.cumsum(gap + slack * stretches / stretches.sum())[:-1] + 1e-9).astype(int)


def shuffled(random: Random, values: np.ndarray) -> np.ndarray:
    return values[np.argsort([random.random() for _ in values])]


def chances(random: Random, count: int) -> np.ndarray:
    """Uneven probabilities, in whole hundredths."""
    weights = log_uniform(random, 1, 10, count)
    hundredths = np.round(100 * weights / weights.sum())
    hundredths[hundredths.argmax()] += 100 - hundredths.sum()
    return hundredths / 100


def information(prior: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The outcome's entropy less its noise, for likelihood tables of shape (..., parameter, outcome)."""
    return entr(prior @ table).sum(-1) - entr(table).sum(-1) @ prior


def grid_peaks(challenge: InRange, points: int) -> np.ndarray:
    """The highest local maxima on a grid, for an EIG that takes a batch and ignores the entries' order."""
    axis = np.linspace(challenge.low, challenge.high, points)
    indices = np.array(list(itertools.combinations_with_replacement(range(points), challenge.size)))
    values = np.full([points] * challenge.size, -np.inf)
    values[tuple(indices.T)] = challenge.eig(axis[indices])
    peaks = np.argwhere(np.isfinite(values) & (values == ndimage.maximum_filter(values, 3)))
    return axis[peaks[np.argsort(-values[tuple(peaks.T)])[:PEAKS]]]


def yes_or_no(distance: np.ndarray) -> np.ndarray:
    """The chances of no and of yes, along a new last axis."""
    yes = 0.02 + 0.96 * expit(distance)
    return np.stack([1 - yes, yes], -1)


class Tones(InRange):
    r"""A listener's threshold $\theta$ is one of the values in `thresholds`, in decibels, with the prior
    probabilities in `chances`. You may play three tones, each at any loudness $\xi$ from `low` to `high`, and
    must choose all three in advance. Independently of the others, a tone is heard with probability

    $$0.02 + 0.96\,\mathrm{sigmoid}\big((\xi - \theta) / \mathtt{width}\big).$$

    **Choose the three loudnesses that tell you most about the threshold.** The usual design is 25, 50 and 75.
    """

    title = "Three tones"
    question = "Which thresholds does each tone tell apart, and which did you give up on? Why those?"
    given = ("thresholds", "chances", "width", "low", "high")
    size, margin = 3, 0.2
    width, low, high = 1.5, 0, 100

    def __init__(self, random: Random) -> None:
        self.thresholds = clustered(random, count=6, gap=6)
        self.chances = chances(random, 6)

    def eig(self, design: np.ndarray) -> np.ndarray:
        answers = yes_or_no((design[..., None] - self.thresholds) / self.width)
        table = np.einsum("...ti,...tj,...tk->...tijk", *np.moveaxis(answers, -3, 0))
        return information(self.chances, table.reshape(*table.shape[:-3], -1))

    def usual(self) -> np.ndarray:
        return np.array([25.0, 50.0, 75.0])

    def search(self) -> np.ndarray:
        return self.polish(grid_peaks(self, points=67))


class Sensors(OnBudget):
    r"""Ten sensors stand along a river, and you want the level $\theta_i$ of a pollutant at each. The prior
    is normal with mean zero and standard deviations `spreads`. Sensors $i$ and $j$ have the prior
    correlation $\mathtt{correlation}^{|i - j|}$. One logger serves them all, and you have it for `hours`
    hours. If sensor $i$ gets $\xi_i$ of them, it reports

    $$y_i \sim \mathcal{N}\big(\sqrt{\xi_i}\,\theta_i,\ \mathtt{noises}_i^2\big).$$

    **Share out the hours to learn most about all ten levels.** A sensor may get none. The usual design gives
    each the same.
    """

    title = "Ten sensors"
    question = (
        "Which sensors get little or no time, and why? Estimate your design's EIG with nested Monte Carlo "
        "and with the Barber-Agakov bound. Which do you trust here?"
    )
    given = ("spreads", "correlation", "noises", "hours")
    size, margin = 10, 0.8
    hours = 10

    def __init__(self, random: Random) -> None:
        self.spreads = log_uniform(random, 0.5, 2, self.size)
        self.correlation = float(log_uniform(random, 0.4, 0.8, 1)[0])
        good, poor = log_uniform(random, 0.05, 0.5, 4), log_uniform(random, 1, 5, 6)
        self.noises = shuffled(random, np.concatenate([good, poor]))

    def eig(self, design: np.ndarray) -> np.ndarray:
        place = np.arange(self.size)
        correlations = self.correlation ** np.abs(place[:, None] - place)
        precisions = design * (self.spreads / self.noises) ** 2
        return np.linalg.slogdet(np.eye(self.size) + correlations * precisions)[1] / 2

    def search(self) -> np.ndarray:
        return self.polish(self.usual())  # the EIG is concave, so it has one peak


class Impurities(InRange):
    r"""A solution holds a compound and three impurities. Their four concentrations $c_k$ are independent,
    and normal with mean 1 and standard deviations `spreads`. Substance $k$ absorbs light in a band around
    the wavelength $\mathtt{peaks}_k$. The compound comes first in both lists. A reading at the wavelength
    $\xi$ is

    $$y \sim \mathcal{N}\Big(\sum_k c_k \exp\Big(-\frac{(\xi - \mathtt{peaks}_k)^2}{2\,\mathtt{width}^2}\Big),
    \ \mathtt{noise}^2\Big).$$

    **Choose three wavelengths, from `low` to `high` nm, to learn most about the compound alone.** The
    impurities are nuisance parameters, so the compound has no likelihood until they are integrated out. The
    usual design takes all three readings at the compound's peak.
    """

    title = "A compound among impurities"
    question = "What is each reading for? Which bound did you climb, and why would plain PCE be wrong here?"
    given = ("peaks", "spreads", "width", "noise", "low", "high")
    size, margin = 3, 0.4
    width, noise, low, high = 25.0, 0.05, 400, 700

    def __init__(self, random: Random) -> None:
        cluster = shuffled(random, scattered(random, 0, 100, count=4, gap=15))
        self.peaks = cluster + scattered(random, 420, 580, count=1, gap=0)
        self.spreads = log_uniform(random, 0.15, 0.4, 4)

    def eig(self, design: np.ndarray) -> np.ndarray:
        bands = np.exp(-0.5 * ((design[..., None] - self.peaks) / self.width) ** 2)
        signals = bands * self.spreads / self.noise

        def about(columns: np.ndarray) -> np.ndarray:
            return np.linalg.slogdet(np.eye(self.size) + columns @ columns.swapaxes(-1, -2))[1] / 2

        return about(signals) - about(signals[..., 1:])  # the chain rule

    def usual(self) -> np.ndarray:
        return np.full(self.size, float(self.peaks[0]))

    def search(self) -> np.ndarray:
        return self.polish(grid_peaks(self, points=61))


class Incubator(OnBudget):
    r"""You have six strains of spore, and want the rate $\theta_i$ at which each germinates, per hour. The
    rates are independent, and $\log\theta_i$ is normal with mean $\log \mathtt{medians}_i$ and standard
    deviation $\mathtt{spreads}_i$. The incubator takes one strain at a time, and you have it for `hours`
    hours. After $\xi_i$ hours you count the spores of strain $i$ that have germinated:

    $$y_i \sim \mathrm{Binomial}\big(\mathtt{spores},\ 1 - e^{-\theta_i \xi_i}\big).$$

    **Share out the hours to learn most about all six rates.** A strain may get none. The usual design gives
    each the same.
    """

    title = "One incubator"
    question = (
        "Why do the strains with the least time get so little? Which gradient estimators are valid for this "
        "model, and which did your search use?"
    )
    given = ("medians", "spreads", "spores", "hours")
    size, margin = 6, 0.4
    spores, hours = 10, 24
    z = np.linspace(-7, 7, 141)  # log rates, in prior standard deviations

    def __init__(self, random: Random) -> None:
        self.medians = log_uniform(random, 0.01, 5, self.size)
        self.spreads = log_uniform(random, 0.4, 1.2, self.size)

    def each_eig(self, design: np.ndarray) -> np.ndarray:
        """The EIG about each strain. They add up, since the strains are independent."""
        rates = self.medians[:, None] * np.exp(self.spreads[:, None] * self.z)
        dormant = np.exp(-rates * design[..., None])[..., None]
        count = np.arange(self.spores + 1)
        table = comb(self.spores, count) * (1 - dormant) ** count * dormant ** (self.spores - count)
        return information(softmax(-(self.z**2) / 2), table)

    def eig(self, design: np.ndarray) -> np.ndarray:
        return self.each_eig(design).sum(-1)

    def search(self) -> np.ndarray:
        # A strain's EIG is concave up to its peak, and later time is wasted. So we start below every peak.
        return self.polish(np.minimum(self.usual(), 0.5 / self.medians))


class Leak(InRange):
    r"""A pipeline leaks at one of the `joints`, given in kilometres, with the prior probabilities in
    `chances`. Call its position $\theta$. A pressure test at any place $\xi$ from `low` to `high` says
    whether the leak lies before that place. It says yes with probability

    $$0.02 + 0.96\,\mathrm{sigmoid}\big((\xi - \theta) / \mathtt{width}\big).$$

    A crew will make three tests, and can choose each after the last answer, but you must write their
    instructions now. Your design is therefore a policy: seven places, in this order.

    | Entry | 0 | 1 | 2 | 3 | 4 | 5 | 6 |
    |---|---|---|---|---|---|---|---|
    | Answers so far | none | no | yes | no, no | no, yes | yes, no | yes, yes |

    **Choose the policy whose three answers together tell you most about the leak.** The usual design is
    bisection: 50, 75, 25, 87.5, 62.5, 37.5, 12.5.
    """

    title = "Find the leak"
    question = "Where would the greedy rule make its first test? Does your policy agree with it, and why?"
    given = ("joints", "chances", "width", "low", "high")
    size, margin = 7, 0.25
    width, low, high = 1.2, 0, 100

    def __init__(self, random: Random) -> None:
        self.joints = clustered(random, count=8, gap=5)
        self.chances = chances(random, 8)

    def answers(self, places: np.ndarray) -> np.ndarray:
        """The likelihood tables of tests at these places, with shape (place, joint, answer)."""
        return yes_or_no((places[:, None] - self.joints) / self.width)

    def eig(self, design: np.ndarray) -> np.ndarray:
        test = self.answers(design)
        histories = [
            test[0, :, a] * test[1 + a, :, b] * test[3 + 2 * a + b, :, c]
            for a, b, c in itertools.product((0, 1), repeat=3)
        ]
        return information(self.chances, np.stack(histories, -1))

    def usual(self) -> np.ndarray:
        return np.array([50, 75, 25, 87.5, 62.5, 37.5, 12.5])

    def search(self) -> np.ndarray:
        """Backward induction on a grid of places, polished from each of the best first tests."""
        places = np.linspace(self.low, self.high, 101)
        test = self.answers(places)
        noise = entr(test).sum(-1)

        def gain(joint: np.ndarray) -> np.ndarray:
            """The chance of each history, times the EIG of each next test after it."""
            mass = joint.sum(-1, keepdims=True)
            yes = joint @ test[..., 1].T
            return entr(yes) + entr(mass - yes) - entr(mass) - joint @ noise.T

        after_one = self.chances * test.swapaxes(1, 2)  # place, answer, joint
        after_two = after_one[:, :, None, None] * test.swapaxes(1, 2)
        third = gain(after_two)
        second = gain(after_one) + third.max(-1).sum(-1)
        first = gain(self.chances) + second.max(-1).sum(-1)

        starts = []
        peaks = np.flatnonzero(first == ndimage.maximum_filter(first, 3))
        for i in peaks[np.argsort(-first[peaks])[:PEAKS]]:
            then = second[i].argmax(-1)
            starts.append(places[[i, *then, *third[i, [0, 1], then].argmax(-1).ravel()]])
        return self.polish(np.array(starts))


class Beam(Challenge):
    r"""A beam is struck, and rings at an unknown frequency $\theta$, in radians per second. The prior is
    normal, with mean `frequency` and standard deviation `spread`. A camera takes a frame every `interval`
    seconds, from `interval` up to `last`, and you can afford to measure two different frames. The one at
    time $\xi$ gives

    $$y \sim \mathcal{N}\big(e^{-\xi / \mathtt{lifetime}} \sin(\theta \xi + \mathtt{phase}),
    \ \mathtt{noise}^2\big).$$

    **Choose the times of the two frames that tell you most about the frequency.** The usual design is the
    locally optimal one: the two frames with the most Fisher information at the prior mean.

    A guess often beats that design, so to earn anything yours must also beat three quarters of all the pairs.
    """

    title = "A ringing beam"
    question = (
        "Find the locally optimal design too. What does the posterior look like after it, and after yours? "
        "Why does Fisher information mislead here?"
    )
    given = ("frequency", "spread", "phase", "lifetime", "noise", "interval", "last")
    size, margin = 2, 0.15
    noise, interval, last = 0.1, 0.25, 10
    z = np.linspace(-6, 6, 1201)  # frequencies, in prior standard deviations

    def __init__(self, random: Random) -> None:
        self.frequency = float(log_uniform(random, 2, 8, 1)[0])
        self.spread = float(log_uniform(random, 0.15, 1.0, 1)[0])
        self.phase = round(math.pi * random.random(), 1)
        self.lifetime = float(log_uniform(random, 6, 15, 1)[0])
        self.times = self.interval * np.arange(1, round(self.last / self.interval) + 1)

    def feasible(self, design: np.ndarray) -> np.ndarray:
        for time in design:
            if np.abs(self.times - time).min() > 1e-6:
                frames = f"every {self.interval} seconds from {self.interval} to {self.last}"
                raise ValueError(f"There is no frame at {time}. They come {frames}.")
        if abs(design[0] - design[1]) < self.interval / 2:
            raise ValueError("The two frames must be different.")
        return design

    def table(self, time: float) -> np.ndarray:
        """One frame's likelihood, with a row for each frequency and a column for each reading on a grid."""
        angles = time * (self.frequency + self.spread * self.z) + self.phase
        means = math.exp(-time / self.lifetime) * np.sin(angles)
        readings = np.arange(-1 - 6 * self.noise, 1 + 6 * self.noise, 0.75 * self.noise)
        return softmax(-0.5 * ((readings - means[:, None]) / self.noise) ** 2, axis=-1)

    def pair_eig(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        marginal = (first.T * softmax(-(self.z**2) / 2)) @ second
        return entr(marginal).sum() - 2 * entr(first[0]).sum()  # the noise is the same for every mean

    def eig(self, design: np.ndarray) -> np.ndarray:
        return self.pair_eig(*map(self.table, design))

    def usual(self) -> np.ndarray:
        angles = self.frequency * self.times + self.phase
        slopes = self.times * np.exp(-self.times / self.lifetime) * np.cos(angles)
        return np.sort(self.times[np.argsort(slopes**2)[-2:]])

    @cached_property
    def every_eig(self) -> dict[tuple[float, float], float]:
        tables = {time: self.table(time) for time in self.times}
        pairs = itertools.combinations(self.times, 2)
        return {(a, b): float(self.pair_eig(tables[a], tables[b])) for a, b in pairs}

    def search(self) -> np.ndarray:
        return np.array(max(self.every_eig, key=self.every_eig.__getitem__))

    def baseline(self) -> float:
        return max(super().baseline(), float(np.quantile(list(self.every_eig.values()), 0.75)))


BY_WEEK: dict[int, type[Challenge]] = {1: Tones, 2: Sensors, 3: Impurities, 4: Incubator, 5: Leak, 6: Beam}
