"""The field's benchmarks of adaptive design, and a scorer that does not use the library.

Each task is written twice: as a Pyro model, and in NumPy on standard normal coordinates `z` with
a row for each draw.
"""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats


class Location:
    """Two hidden sources in a plane. A reading is the noisy log of their summed intensity."""

    rounds, dim, bounds = 30, 4, (torch.full([2], -4.0), torch.full([2], 4.0))

    def model(self, place):
        sources = pyro.sample("sources", dist.Normal(0.0, 1.0).expand([2, 2]).to_event(2))
        intensities = (1e-4 + ((sources - place) ** 2).sum(-1)).reciprocal()
        pyro.sample("y", dist.Normal(torch.log(0.1 + intensities.sum(-1)), 0.5))

    def _level(self, z, place):
        first, second = ((z[:, k] - place[0]) ** 2 + (z[:, k + 1] - place[1]) ** 2 for k in (0, 2))
        return np.log(0.1 + 1 / (1e-4 + first) + 1 / (1e-4 + second))

    def respond(self, z, place, random):
        return self._level(z, place)[0] + 0.5 * random.standard_normal()

    def log_likelihood(self, z, rounds):
        return -2 * sum((y - self._level(z, place)) ** 2 for place, y in rounds)


class Clipped(dist.TorchDistribution):
    """A rating between 0 and 1 whose logit is normal, and which stops just short of both ends."""

    arg_constraints, support = {}, dist.constraints.unit_interval
    END = 2.0**-22
    END_LOGIT = -float(special.logit(END))

    def __init__(self, centre, spread):
        self.centre, self.spread = torch.broadcast_tensors(centre, spread)
        super().__init__(self.centre.shape)

    def sample(self, sample_shape=()):
        logit = dist.Normal(self.centre, self.spread).sample(sample_shape)
        return torch.sigmoid(logit).clamp(self.END, 1 - self.END)

    def log_prob(self, rating):
        slope = -torch.log(rating * (1 - rating))
        between = dist.Normal(self.centre, self.spread).log_prob(torch.logit(rating)) + slope
        beyond = (torch.sign(rating - 0.5) * self.centre - self.END_LOGIT) / self.spread
        at_end = (rating <= self.END) | (rating >= 1 - self.END)
        return torch.where(at_end, torch.special.log_ndtr(beyond), between)


class CES:
    """A subject with constant elasticity of substitution rates one basket against another."""

    rounds, dim, bounds = 10, 4, (torch.full([6], 0.01), torch.full([6], 100.0))

    def model(self, goods):
        rho = pyro.sample("rho", dist.Uniform(0.01, 1.0))
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        strength = pyro.sample("strength", dist.LogNormal(1.0, 3.0))
        baskets = goods.reshape(2, 3)
        utility = torch.exp(torch.log(torch.exp(rho * baskets.log()) @ shares) / rho)
        noise = 0.005 * (1 + torch.linalg.vector_norm(baskets[0] - baskets[1]))
        pyro.sample("y", Clipped(strength * (utility[0] - utility[1]), strength * noise))

    def _logits(self, z, designs):
        rho, cuts = 0.01 + 0.99 * special.ndtr(z[:, 0]), special.ndtr(z[:, 1:3])
        first, strength = 1 - np.sqrt(cuts[:, 0]), np.exp(1 + 3 * z[:, 3])
        shares = np.stack([first, (1 - first) * cuts[:, 1], (1 - first) * (1 - cuts[:, 1])])
        for goods in designs:
            terms = np.exp(np.log(goods)[:, None] * rho).reshape(2, 3, -1)
            one, other = np.exp(np.log((terms * shares).sum(1)) / rho)
            noise = 0.005 * (1 + np.linalg.norm(goods[:3] - goods[3:]))
            yield strength * (one - other), strength * noise

    def respond(self, z, goods, random):
        ((centre, spread),) = self._logits(z, [goods])
        return special.expit(random.normal(centre, spread)[0]).clip(Clipped.END, 1 - Clipped.END)

    def log_likelihood(self, z, rounds):
        total = 0
        for (_, y), (centre, spread) in zip(rounds, self._logits(z, [d for d, _ in rounds])):
            if Clipped.END < y < 1 - Clipped.END:
                total -= ((special.logit(y) - centre) / spread) ** 2 / 2 + np.log(spread)
            else:
                total += special.log_ndtr((np.sign(y - 0.5) * centre - Clipped.END_LOGIT) / spread)
        return total


class Discounting:
    """Would a subject wait for 100, or take less now? A design is the log delay and that sum."""

    rounds, dim, bounds = 20, 2, (torch.tensor([-1.0, 0.0]), torch.tensor([9.0, 100.0]))

    def model(self, offer):
        log_rate = pyro.sample("log_rate", dist.Normal(-4.25, 1.5))
        blur = pyro.sample("blur", dist.HalfNormal(2.0)) + 1e-3
        advantage = 100 * torch.sigmoid(-log_rate - offer[0]) - offer[1]
        pyro.sample("y", dist.Bernoulli(0.01 + 0.98 * torch.special.ndtr(advantage / blur)))

    def _waits(self, z, offer):
        blur = 2 * special.ndtri(0.5 + special.ndtr(z[:, 1]) / 2) + 1e-3
        advantage = 100 * special.expit(4.25 - 1.5 * z[:, 0] - offer[0]) - offer[1]
        return 0.01 + 0.98 * special.ndtr(advantage / blur)

    def respond(self, z, offer, random):
        return float(random.random() < self._waits(z, offer)[0])

    def log_likelihood(self, z, rounds):
        return sum(np.log(abs(1 - y - self._waits(z, offer))) for offer, y in rounds)


class Death:
    """How many of 50 are infected by a time? The rate is N(1, 1), truncated to be positive."""

    rounds, dim, bounds = 4, 1, (torch.tensor([0.01]), torch.tensor([20.0]))
    BELOW = float(stats.norm.cdf(-1))

    def model(self, time):
        rate = dist.Normal(1.0, 1.0).icdf(pyro.sample("quantile", dist.Uniform(self.BELOW, 1.0)))
        pyro.sample("y", dist.Binomial(50, 1 - torch.exp(-rate * time[0])))

    def _hazard(self, z, time):
        rate = 1 + special.ndtri(self.BELOW + (1 - self.BELOW) * special.ndtr(z[:, 0]))
        return rate.clip(1e-12, 50) * time[0]

    def respond(self, z, time, random):
        return float(random.binomial(50, 1 - np.exp(-self._hazard(z, time)[0])))

    def log_likelihood(self, z, rounds):
        hazards = ((self._hazard(z, time), y) for time, y in rounds)
        return sum(y * np.log(-np.expm1(-h)) - (50 - y) * h for h, y in hazards)


def _posterior_draws(score, rounds, dim, random, count=800, sweeps=8):
    """Raise each round's power in turn, in steps that halve the effective draws.

    Tempering all rounds at once loses narrow modes. Ensemble moves follow each step.
    """
    z, logs = random.standard_normal((count, dim)), np.zeros(count)
    for number in range(len(rounds)):
        past, latest, left = rounds[:number], rounds[number : number + 1], 1.0
        while left:
            steps, scores = left * 0.7 ** np.arange(120), score(z, latest)
            weights = special.softmax(logs + steps[:, None] * scores, 1)
            taken = np.argmax(np.append((weights[:-1] ** 2).sum(1) < 2 / count, True))
            logs, left = logs + steps[taken] * scores, left - steps[taken]
            if not left and number < len(rounds) - 1:
                break
            z, logs = z[random.choice(count, count, p=weights[taken])], np.zeros(count)

            def height(z, past=past, latest=latest, power=1 - left):
                return score(z, past) + power * score(z, latest) - (z**2).sum(1) / 2

            _move(z, height, random, sweeps)
    return z


def _move(z, height, random, sweeps):
    count, heights = len(z), height(z)
    for _ in range(sweeps):
        moving = random.random(z.shape) < random.uniform(0.3, 1.5, (count, 1))
        sizes = np.minimum(np.exp(random.uniform(-4, 0.5, (count, 1))), 1)
        new = z + moving * sizes * (random.permutation(z) - random.permutation(z))
        fresh = height(new)
        taken = fresh - heights > -random.exponential(size=count)
        z[taken], heights[taken] = new[taken], fresh[taken]


def information_bounds(task, truth, rounds, random, bumps=20, each=200):
    """One rollout's terms of a lower and an upper bound on the total information.

    The evidence comes from importance sampling, with and without the truth among the draws. The
    proposal sees the data alone, so a poor one can only widen the bounds.
    """

    def score(z, rounds):
        with np.errstate(all="ignore"):
            return np.fmax(task.log_likelihood(z, rounds), -1e200)

    draws, dim = _posterior_draws(score, rounds, task.dim, random), task.dim
    parts = [stats.multivariate_t(np.zeros(dim), np.eye(dim), df=30)]
    for centre, size in zip(draws[:bumps], np.geomspace(20, 300, bumps).astype(int)):
        near = draws[np.linalg.norm(draws - centre, axis=1).argsort()[:size]]
        shape = np.atleast_2d(np.cov(near.T))
        shape += (1e-7 * shape.trace() + 1e-14) * np.eye(dim)
        parts.append(stats.multivariate_t(near.mean(0), shape, df=3))
    counts = random.multinomial(each * len(parts), np.full(len(parts), 1 / len(parts)))
    points = np.vstack([truth, *(p.rvs(n, random).reshape(n, dim) for p, n in zip(parts, counts))])
    views = [points]
    if isinstance(task, Location):  # Its density is symmetric, so the proposal may be made so.
        views.append(points[:, [2, 3, 0, 1]])
    densities = [part.logpdf(view) for part in parts for view in views]
    proposal = special.logsumexp(densities, 0) - math.log(len(densities))
    scores = score(points, rounds)
    weights = scores + stats.norm.logpdf(points).sum(1) - proposal
    return [scores[0] - special.logsumexp(w) + math.log(len(w)) for w in (weights, weights[1:])]
