"""The EIG of a prior that is replaced by some of its draws, from a table of likelihoods.

Each simulated outcome has a whole posterior over the draws. Averaging over it takes most of the
noise out of a gradient, and one product with it scores every replacement for a run. With nuisances,
the information about them given the targets is taken off.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from pyro_mmeig.design.surrogates.base import Exchange, Surrogate, seeded
from pyro_mmeig.design.surrogates.families import Few
from pyro_mmeig.design.surrogates.predictions import Predictor, taken
from pyro_mmeig.model.handlers import Values

# Draws for each unit of the exponential of the EIG, and the limits on a gradient's draws.
_DRAWS_EACH, _DRAWS = 16, (256, 1024)
# Cells in the table of a gradient. That of an exchange has twice the draws, and outcomes.
_CELLS = 2**16
# Draws in a block of a value, each of which gives an outcome, and the blocks.
_VALUE, _BLOCKS = 1024, 4
# Outcomes of no known family cost far more, so their tables have this share of each side.
_UNKNOWN = 0.5
# Gradients of each kind by which the two are compared.
_COMPARED = 12
# Draws of the nuisances that share a value of the targets.
MEMBERS = 256
# A table is too low once a posterior has this much of its weight, on average, on the true draw.
_OWN_WEIGHT = 0.12
# Log weights below this count for nothing, and their exponentials would be slow.
_FLOOR = -30.0
# Offers that an approximate gain sends on to be scored by simulation, and the outcomes behind it.
_SHORTLIST, _ROUGH_OUTCOMES = 8, 64
# Where gains are exact sums, the offers that go on to be scored on all the outcomes.
_FINALISTS = 48


def _posteriors(logs: Tensor) -> tuple[Tensor, Tensor]:
    """Weights, and the logs of their ratios to the prior's."""
    logs = logs.detach()
    logs = (logs - logs.amax(-1, keepdim=True)).float().clamp_(min=_FLOOR)
    weights = logs.exp()
    total = weights.sum(-1, keepdim=True)
    return weights.div_(total), logs.sub_((total / logs.shape[-1]).log())


def _divergences(logs: Tensor) -> Tensor:
    weights, ratios = _posteriors(logs)
    return weights.mul_(ratios).sum(-1)


@dataclass(frozen=True)
class _Term:
    """Draws in `groups` of equal size, whose first `outcomes` members are taken as the truth."""

    draws: Values
    groups: int
    outcomes: int
    sign: float

    def grouped(self, parameters: list[Tensor]) -> list[Tensor]:
        return [part.unflatten(0, (self.groups, -1)) for part in parameters]


class Table(Surrogate):
    """`draws` follow a Sobol sequence. In `nested`, each `MEMBERS` in turn share the targets."""

    noisy, offers = True, 384

    def __init__(self, predictor: Predictor, draws: Values, nested: Values | None) -> None:
        super().__init__(predictor)
        self._draws, self._nested = draws, nested
        self._families = [response.family for response in predictor.responses]
        self.pathwise = False
        self._count = _DRAWS[1] // 2

    def near(self, value: float) -> "Table":
        other, wanted = copy.copy(self), math.log2(_DRAWS_EACH) + value / math.log(2)
        if self._nested is None and math.isfinite(value):
            other._count = min(max(2 ** round(wanted), _DRAWS[0]), _DRAWS[1])
        return other

    def _terms(self, count: int, outcomes: int) -> Iterator[_Term]:
        if not self._families:
            count, outcomes = int(count * _UNKNOWN), int(outcomes * _UNKNOWN)
        for pool, sign in ((self._draws, 1.0), (self._nested, -1.0)):
            if pool is not None:
                size = len(next(iter(pool.values())))
                count = min(count, size)
                start = count * int(torch.randint(size // count, ()))
                groups = 1 if sign > 0 else count // MEMBERS
                some = taken(pool, slice(start, start + count))
                yield _Term(some, groups, min(outcomes, count) // groups, sign)

    def _tables(self, found: list[Tensor], count: int) -> tuple[list[Tensor], list[Tensor]]:
        """Each family's simulated outcomes, and their log likelihoods [groups, count, members]."""
        outcomes, tables = [], []
        for family, parameters in zip(self._families, found):
            fixed = family.working(parameters)
            outcomes.append(family.sample(fixed[:, :count]))
            tables.append(family.table(outcomes[-1], fixed))
        return outcomes, tables

    def _logs(self, point: Tensor, term: _Term) -> Tensor:
        if not self._families:
            return self.predictor.table(point, term.draws, term.outcomes, self.pathwise)[1][None]
        found = term.grouped(self.predictor.parameters(point, term.draws))
        return reduce(torch.add, self._tables(found, term.outcomes)[1])

    def values(self, point: Tensor, seed: int, effort: int = 1) -> Tensor:
        count, blocks = _VALUE if self._families else _VALUE // 2, torch.zeros(_BLOCKS * effort)
        for block in range(len(blocks)):
            with seeded(seed + block):
                for term in list(self._terms(count, count)):
                    blocks[block] += term.sign * _divergences(self._logs(point, term)).mean()
        return blocks

    def rough(self, point: Tensor) -> float:
        """One small estimate, on the same random numbers at every point."""
        with seeded(0):
            terms = list(self._terms(_VALUE, _VALUE // 4))
            return sum(t.sign * float(_divergences(self._logs(point, t)).mean()) for t in terms)

    def is_saturated(self, point: Tensor) -> bool:
        """Whether the data at a point are too precise for so few draws."""
        for term in self._terms(_VALUE if self._families else 2 * _VALUE, _VALUE // 4):
            weights = _posteriors(self._logs(point, term))[0]
            if not weights.diagonal(0, 1, 2).mean() < _OWN_WEIGHT:
                return True
        return False

    def gradient(self, point: Tensor, effort: int = 1) -> tuple[float, Tensor]:
        point, value = point.detach().requires_grad_(), 0.0
        slope = torch.zeros_like(point)
        for term in self._terms(self._count * effort, _CELLS // self._count * effort):
            found, outcomes = list[Tensor](), list[Tensor]()
            with torch.enable_grad():
                if self._families:
                    found = term.grouped(self.predictor.parameters(point, term.draws))
                    outcomes, tables = self._tables(found, term.outcomes)
                logs = reduce(torch.add, tables) if found else self._logs(point, term)
            weights, ratios = _posteriors(logs)
            gains = (weights * ratios).sum(-1, keepdim=True)
            value += term.sign * float(gains.mean())
            pulls = [
                (parameters, family.pull(parameters.detach(), y, weights))
                for family, parameters, y in zip(self._families, found, outcomes)
                if isinstance(family, Few) and parameters.requires_grad
            ]
            if logs.requires_grad:
                # Outcomes that do not move with the design add a score function.
                baseline = gains if self._families or self.pathwise else gains.mean()
                pulls.append((logs, weights * ratios.sub_(baseline)))
            if pulls:
                outputs, cotangents = zip(*((output, pull.double()) for output, pull in pulls))
                total = torch.autograd.grad(outputs, point, cotangents, materialize_grads=True)[0]
                slope += total * (term.sign / gains.numel())
        return value, slope

    def choose_gradient(self, point: Tensor) -> None:
        """Move outcomes of no known family with the design, if the score function bears that out.

        The model may use an outcome in a way that has no derivative.
        """
        if self._families or not self.predictor.has_path:
            return
        slopes = []
        for self.pathwise in (False, True):
            slopes.append(torch.stack([self.gradient(point)[1] for _ in range(_COMPARED)]))
        gaps = slopes[0] - slopes[1]
        self.pathwise = bool((gaps.mean(0).abs() <= 5 * gaps.std(0) / _COMPARED**0.5).all())

    def exchange(self, point: Tensor, offers: Tensor, effort: int) -> Exchange:
        terms = self._terms(
            min(2 * self._count * effort, _VALUE), 2 * _CELLS // self._count * effort
        )
        return _Signed([(t.sign, _Swaps(self.predictor, point, offers, t)) for t in terms])


class _Swaps:
    """The table of one term while runs are exchanged."""

    def __init__(self, predictor: Predictor, point: Tensor, offers: Tensor, term: _Term) -> None:
        assert predictor.runs is not None
        self._families = [response.family for response in predictor.responses]
        self._count, self._elements = term.outcomes, predictor.runs.elements
        self._own, offered = (
            term.grouped([family.working(part) for family, part in zip(self._families, parts)])
            for parts in (
                predictor.parameters(point, term.draws),
                predictor.offered(point, offers, term.draws),
            )
        )
        self._offered = [part.flatten(2, 3) for part in offered]  # [groups, members, offers, ...]
        self._outcomes = [f.sample(p[:, : self._count]) for f, p in zip(self._families, self._own)]
        self._logs = self._table(self._outcomes, self._own)
        (family, *others), self.chances = self._families, None
        if isinstance(family, Few) and not others and self._elements[0].shape[1] == 1:
            chances = family.chances(self._offered[0][:, :, :, 0])
            self.chances = chances.mT.contiguous()  # [values, groups, offers, members]
            self._noise = -(self.chances * self.chances.log()).sum(0)
        else:
            moments = [f.moments(p) for f, p in zip(self._families, self._offered)]
            mean, variance = (torch.cat([m.flatten(3) for m in part], 3) for part in zip(*moments))
            mean = mean - mean[:, :1]
            parts = [
                part.float().movedim(1, -1) for part in (mean, mean**2 + variance, variance.log())
            ]
            self._moments = torch.stack(parts, 2)  # [groups, offers, 3, numbers, members]

    def _table(self, outcomes: list[Tensor], parameters: list[Tensor]) -> Tensor:
        tables = [f.table(y, p) for f, y, p in zip(self._families, outcomes, parameters)]
        return reduce(torch.add, tables)

    def remove(self, row: int) -> None:
        mine = [elements[row] for elements in self._elements]
        outcomes, own = (
            [x[:, :, e] for x, e in zip(xs, mine)] for xs in (self._outcomes, self._own)
        )
        self._logs -= self._table(outcomes, own)

    def _simulated(self, place: int) -> Tensor:
        chosen = [part[:, :, place] for part in self._offered]
        outcomes = [f.sample(p[:, : self._count]) for f, p in zip(self._families, chosen)]
        return self._table(outcomes, chosen)

    def add(self, place: int) -> None:
        self._logs += self._simulated(place)

    def expected(self, places: Tensor, rough: bool) -> Tensor:
        """Some offers' gains: exact for one outcome with few values, or as if it were normal."""
        weights = _posteriors(self._logs[:, : _ROUGH_OUTCOMES if rough else None])[0].mT
        if self.chances is not None:
            some = (self.chances[1:].index_select(2, places) @ weights).clamp_(min=1e-7)
            rest = (1 - some.sum(0)).clamp_(min=1e-7)
            entropy = -some.log().mul_(some).sum(0).add_(rest.log().mul_(rest)).mean(2)
            noise = (self._noise @ weights.mean(2, keepdim=True))[:, places, 0]
            return (entropy - noise).mean(0)
        moments = self._moments.index_select(1, places)
        found = (moments.flatten(1, 3) @ weights).unflatten(1, moments.shape[1:4])
        mean, square, log_noise = found.unbind(2)
        spread = (square - mean**2).clamp_(min=1e-30).log_()
        return (spread - log_noise).clamp_(min=0).sum(2).mean((0, 2)) / 2

    def sampled(self, place: int) -> Tensor:
        """The information with one offer in place."""
        return _divergences(self._logs + self._simulated(place)).mean()


class _Signed(Exchange):
    def __init__(self, terms: list[tuple[float, _Swaps]]) -> None:
        self._terms = terms

    def _expected(self, places: Tensor, rough: bool) -> Tensor:
        gains = [sign * swaps.expected(places, rough) for sign, swaps in self._terms]
        return torch.stack(gains).sum(0).double()

    def gains(self, row: int, places: Tensor, allowed: Callable[[Tensor], Tensor]) -> Tensor:
        for _, swaps in self._terms:
            swaps.remove(row)
        gains = self._expected(places, rough=True).nan_to_num(-math.inf)
        gains.masked_fill_(~allowed(torch.arange(len(places))), -math.inf)
        order = gains.argsort(descending=True)[: int(gains.isfinite().sum())]
        if self._terms[0][1].chances is not None:
            best = torch.cat([order.new_zeros(1), order[:_FINALISTS]])
            rough, fine = gains[best], self._expected(places[best], rough=False)
            # The rest keep their rough gains, on the same scale and behind the finalists.
            gains = (gains + (fine - rough)[1:].nanmean()).clamp(
                max=fine.nan_to_num(math.inf).min()
            )
            return gains.index_put_((best,), fine)
        # The best offers are often alike, so the list reaches further and further down.
        ranks = torch.logspace(0, math.log10(len(order) / 2 + 1), _SHORTLIST).long().unique() - 1
        seed, gains = int(torch.randint(2**62, ())), torch.full_like(gains, -math.inf)
        for offer in {0, *order[ranks[ranks < len(order)]].tolist()}:
            with seeded(seed):
                gains[offer] = sum(sign * s.sampled(int(places[offer])) for sign, s in self._terms)
        return gains

    def put(self, row: int, place: int) -> None:
        for _, swaps in self._terms:
            swaps.add(place)
