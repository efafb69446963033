"""Read the entropy or the variance of some targets off the weighted draws of each posterior.

Counting the generating parameter among the draws makes a posterior look too sharp. Predicting each
draw from the others makes it look too wide. So both bounds hold for any proposal.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyro_mmeig.marginals import interval
from pyro_mmeig.methods.nested.evidence import Estimator, Evidence, Truth, bracket
from pyro_mmeig.methods.nested.sampling import PriorSampling
from pyro_mmeig.methods.nested.summary import Quality, Summary
from pyro_mmeig.methods.nested.targets import Readout, flattened
from pyro_mmeig.model.conditional import Conditional
from pyro_mmeig.model.discrete import keys_of
from pyro_mmeig.model.scoring import rows_of
from pyro_mmeig.numerics.importance import Weighted
from pyro_mmeig.numerics.posteriors import Posteriors
from pyro_mmeig.numerics.replicates import Mean
from pyro_mmeig.numerics.uniforms import REPLICATES, sobol

# Values of targets that are held at once.
_CELLS = 2**21
# Draws for intervals that leave out the second share of the posterior or more, and the most.
_QUANTILE_DRAWS, _USUAL_TAILS, _MOST_DRAWS = 256, 0.02, 2**14


def _entropies(weights: Tensor, targets: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """Low and high entropies [samples], from weights [samples, points, combinations]."""
    labels = keys_of(targets).unique(return_inverse=True)[1].expand_as(weights)
    shares = weights.new_zeros(len(weights), int(labels.max()) + 1)
    shares.scatter_add_(1, labels.flatten(1), weights.flatten(1))
    low = -torch.xlogy(shares, shares).sum(1)
    if weights.shape[1] == 1:
        return low, low
    own, mass = weights, weights.sum(2, keepdim=True)
    if weights.shape[2] > 1:
        own = weights.new_zeros(*weights.shape[:2], shares.shape[1])
        own = own.scatter_add_(2, labels, weights).gather(2, labels)
    others = (shares.gather(1, labels.flatten(1)).view_as(weights) - own).clamp(min=0)
    rest, squares = (1 - mass).clamp(min=0), mass.square()
    # Half an effective draw is spread over all classes, so that none is ruled out.
    spare = ((squares.sum(1, keepdim=True) - squares) / (2 * rest + 1e-9)).clamp(min=1e-9)
    return low, -(weights * ((others + spare / classes) / (rest + spare)).log()).sum((1, 2))


def _variances(log_mass: Tensor, weights: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Low and high variances [samples, elements]. `log_mass` is that of each point."""
    mass = weights.sum(2, keepdim=True)
    centres = ((weights / mass).nan_to_num(0.0)[..., None] * targets).sum(2)
    centres = centres.where(mass > 0, targets[:, :, 0])
    within = (weights[..., None] * (targets - centres[:, :, None]).square()).sum((1, 2))
    between = mass * (centres - (mass * centres).sum(1, keepdim=True)).square()
    low = within + between.sum(1)
    if weights.shape[1] == 1:
        return low, low
    # The heaviest point may outweigh the rest beyond rounding, so their mean is taken apart.
    rows, top = torch.arange(len(mass), device=mass.device), log_mass.argmax(1)
    rest = log_mass.clamp(min=-1e300).index_put((rows, top), log_mass.new_tensor(-math.inf))
    miss = centres[rows, top] - (rest.softmax(1)[..., None] * centres).sum(1)
    errors = (between / (1 - mass).square()).index_put((rows, top), mass[rows, top] * miss.square())
    return low, within + errors.sum(1)


def _widths(values: Tensor, weights: Tensor, level: float, sampled: bool) -> list[Tensor]:
    """The intervals' widths [samples, elements], and the fewest draws at or beyond an end."""
    weights = weights[:, None]
    low, high = interval(values, weights, level)
    if not sampled:
        return [high - low, torch.full_like(low, math.inf)]
    tails = (values <= low[..., None]) * weights, (values >= high[..., None]) * weights
    # The quantiles of a few draws lie too close together. These draws are spread more evenly than
    # independent ones, so they take half of Blom's correction, for the weight of a draw out there.
    few = (
        sum(tail.square().sum(-1, keepdim=True) / tail.sum(-1, keepdim=True) for tail in tails) / 2
    )
    low, high = interval(values, weights, (level * (1 + few / 8)).clamp(max=(3 + level) / 4))  # type: ignore[union-attr]
    counts = torch.minimum(*((tail > 0).sum(-1) for tail in tails))
    return [high - low, counts.double() - 1]


@dataclass(frozen=True)
class Read(Estimator):
    """An estimator whose result is a sample's whole gain, read off the draws of another."""

    inner: Estimator
    readout: Readout
    pinned: bool  # Whether the user chose the number of draws.

    @property
    def name(self) -> str:
        return self.inner.name

    def elements(self, posteriors: Posteriors) -> int:
        return self.inner.for_quantiles(self._quantile_draws).elements(posteriors)

    @property
    def _quantile_draws(self) -> int:
        """A quantile needs more draws than an evidence does. Heavy tails reach far ones early."""
        wanted = _QUANTILE_DRAWS * math.sqrt(max(_USUAL_TAILS / (1 - (self.readout.level or 0)), 1))
        return 0 if self.pinned else int(min(wanted, _MOST_DRAWS))

    def _targets(self, posteriors: Conditional, points: Tensor) -> tuple[Tensor, Tensor]:
        """At [samples or 1, count, dim] points: the discrete sites' shares, and the targets."""
        form, names, size = posteriors.integrand, tuple(self.readout.shapes), posteriors.size
        if form.discrete or form.runner.survey.ancestors(names) & set(posteriors.fixed):
            points = points.expand(size, -1, -1)
        owners = torch.arange(len(points), device=points.device).repeat_interleave(points.shape[1])
        form = form if form.discrete else replace(form, terms={})
        values = rows_of(posteriors.values, owners)
        *parts, output = form.by_combination(points.flatten(0, 1), values, posteriors.tally, names)
        shape = (*points.shape[:2], form.num_combinations)
        shares = (
            torch.add(*parts).softmax(1).nan_to_num(0.0) if form.discrete else torch.ones(shape)
        )
        targets = flattened({name: output[name] for name in names}).reshape(*shape, -1)
        return shares.reshape(shape).expand(size, -1, -1), targets.expand(size, -1, -1, -1)

    def _read(self, posteriors: Conditional, own: Tensor, drawn: Weighted | None) -> list[Tensor]:
        """Low and high estimates [samples, ...], and the widths of intervals if they are wanted."""
        shares, targets = self._targets(posteriors, own[:, None])
        log_mass = own.new_zeros(len(own), 1)
        if drawn is not None:
            more = self._targets(posteriors, drawn.points)
            shares, targets = (torch.cat(pair, 1) for pair in zip(more, (shares, targets)))
            log_mass = torch.cat([drawn.log_weights, drawn.own_weight[:, None]], 1)
        weights = log_mass.softmax(1)[..., None] * shares
        # Far in a proposal's tail a target may overflow, and there it has no weight.
        targets = targets.where((weights > 0)[..., None] | (targets.abs() < 1e100), 0.0)
        if self.readout.classes:
            return list(_entropies(weights, targets, self.readout.classes))
        found = list(_variances(log_mass, weights, targets))
        if self.readout.level:
            found += _widths(
                targets.flatten(1, 2).mT, weights.flatten(1), self.readout.level, drawn is not None
            )
        return found

    def _groups(
        self, posteriors: Conditional, truth: Truth
    ) -> tuple[Evidence, list[tuple[Tensor, Weighted | None]]]:
        """The inner estimator's evidence, and its draws for groups of samples."""
        inner, everyone = self.inner, torch.arange(posteriors.size, device=posteriors.device)
        if isinstance(inner, PriorSampling) and posteriors.shared_prior:
            # Draws that all replicates shared would give them one error, which none would show.
            seed, width = int(torch.randint(2**62, (), device="cpu")), posteriors.prior.num_uniforms
            uniforms = sobol(seed, 0, REPLICATES * inner.draws, width, posteriors.device)
            drawn = posteriors.prior.from_uniforms(uniforms)
            pools = [drawn[:, start::REPLICATES] for start in range(REPLICATES)]
            groups: list[tuple[Tensor, Weighted | None]] = []
            whole, before = torch.empty(posteriors.size, inner.draws), posteriors.tally.nonfinite
            for start, points in zip(range(posteriors.size), pools):
                rows = everyone[start::REPLICATES]
                whole[rows] = table = posteriors.subset(rows).log_likelihood_table(points)
                groups.append((rows, Weighted(points, table, table, truth.log_likelihood[rows])))
            evidence = bracket(Weighted(pools[0], whole, whole, truth.log_likelihood), truth, False)
            evidence.counts["undefined_prior_draws"] = posteriors.tally.nonfinite - before
            return evidence, groups
        inner = inner if self.readout.classes else inner.for_variances()
        evidence = inner.for_quantiles(self._quantile_draws)(posteriors, truth)
        return evidence, [(everyone, evidence.weighted)]

    def __call__(self, posteriors: Posteriors, truth: Truth) -> Evidence:
        assert isinstance(posteriors, Conditional)
        evidence, groups = self._groups(posteriors, truth)
        readout, parts, order = self.readout, [], []
        width = sum(shape.numel() for shape in readout.shapes.values()) + readout.classes
        for rows, drawn in groups:
            count = 1 if drawn is None else drawn.log_weights.shape[1]
            step = max(_CELLS // (count * width * posteriors.integrand.num_combinations), 1)
            for start in range(0, len(rows), step):
                part = slice(start, start + step)
                order.append(rows[part])
                some = posteriors.subset(rows[part]), truth.points[rows[part]]
                parts.append(self._read(*some, drawn and drawn.rows(part)))
        low, high, *widths = (torch.cat(each)[torch.cat(order).argsort()] for each in zip(*parts))
        stats = evidence.stats
        if readout.classes:
            lower, upper = readout.entropy[0] - high, readout.entropy[0] - low
        else:
            stats |= {"low": low, "high": high} | dict(zip(("width", "tail_draws"), widths))
            scale = readout.variance[0].where(readout.variance[0] > 0, math.inf)
            lower, upper = -(high / scale).mean(1), -(low / scale).mean(1)
        return Evidence((lower + upper) / 2, lower, upper, stats=stats, counts=evidence.counts)


def linked(summary: Summary, readout: Readout) -> Summary:
    """A summary of `Read` gains in nats, with the error of the prior's part."""
    if readout.classes:
        error = float(readout.entropy[1])
        means = summary.estimate, summary.lower, summary.upper
        value, lower, upper = (replace(m, stderr=math.hypot(m.stderr, error)) for m in means)
        floor = math.hypot(summary.error_floor, error)
        return replace(summary, estimate=value, lower=lower, upper=upper, error_floor=floor)

    def logged(mean: Mean) -> Mean:
        left = max(-mean.value, 1e-300)
        copies = None if mean.replicates is None else (mean.replicates - mean.replicates.mean())
        value = -math.log(left) / 2
        return Mean(
            value, mean.stderr / left / 2, None if copies is None else value + copies / left / 2
        )

    value, lower, upper = map(logged, (summary.estimate, summary.lower, summary.upper))
    gap = upper.value - lower.value
    terms = [Quality(gap, gap, summary.terms[0].stats)]
    return replace(summary, estimate=value, lower=lower, upper=upper, terms=terms, crossing=0.0)
