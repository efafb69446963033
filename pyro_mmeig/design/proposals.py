"""Propose a few good designs from surrogates, for a bounded estimate to judge."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from pyro_mmeig.design.regions import Continuum, Region
from pyro_mmeig.design.restarts import Climb, End, Schedule, run
from pyro_mmeig.design.search import DesignSearch, lead
from pyro_mmeig.design.surrogates.base import Surrogate, best_swaps
from pyro_mmeig.design.surrogates.laplace import Laplace
from pyro_mmeig.design.surrogates.predictions import Predictor
from pyro_mmeig.design.surrogates.table import MEMBERS, Table
from pyro_mmeig.errors import Declined, EIGError, logger
from pyro_mmeig.estimation.question import Question
from pyro_mmeig.model.handlers import Values
from pyro_mmeig.model.simulation import PastDraws, num_uniforms, simulate
from pyro_mmeig.model.sites import DESIGN
from pyro_mmeig.model.structured import Designs
from pyro_mmeig.numerics.uniforms import sobol_sequence
from pyro_mmeig.runtime.sandbox import derive_seed

# Prior draws that tables take their turns from: at most, and the numbers that they may hold.
_POOL, _POOL_NUMBERS, _LEAST_POOL = 2**15, 2**21, 2**10
# A table of outcomes that are of no known family has a cell for each of their numbers.
_MAX_UNKNOWN = 32
# Runs in the stock of offers, and random designs that are scored for each restart that cannot jump.
_STOCK, _SCREENED = 2048, 4
# Two surrogates agree if they differ by less than this share.
_AGREE = 0.1
# The effort of the last climb, and the part of a deadline's share that the restarts may take.
_POLISH, _RESTARTS_SHARE = 2, 0.5
# The effort by which ends are ranked, and the most that join the best one in the race.
_RANKING, _RIVALS = 3, 3
# Values that are taken however short the time: for each start, and for the polish.
_VALUES_EACH, _VALUES_LAST = 2 + _RANKING, 1 + _POLISH
# Under a budget, the fruitless trades in a row that end a climb: without noise, and with it.
_TRADES = (24, 8)
# Ends whose values differ by less than this share are taken for copies or mirror images.
_ALIKE, _SAME = 1e-3, 1e-4


@dataclass(frozen=True)
class Proposals:
    """Points [count, size], the best first.

    Attributes:
        value: What the surrogate makes of the first.
        margin: How far it seems to lead the start, if it has no other rival.
        trusted: Whether the surrogate is close enough to the EIG to break a race's ties.
        smooth: Whether the likelihood was seen to have no jump in the design.
        swaps: Gives about so many of the best points that differ from a point in one run.
    """

    points: Tensor
    value: float
    margin: float
    trusted: bool
    smooth: bool
    swaps: Callable[[Tensor, int], Tensor]


def _check(search: DesignSearch, question: Question) -> None:
    options, survey = search.problem.options, question.runner.survey
    if not options.automatic or options.max_evaluations:
        raise Declined("the options fix the estimator or its effort")
    if search.objective.name != "eig" or question.roles.derived or question.no_density:
        raise Declined("they stand only for the EIG of a likelihood, about latents")
    if survey.local or survey.cut or question.past_moves or not question.reads_design:
        raise Declined("the model leaves torch, or is built differently for each design")
    if any(DESIGN in survey.sites[name].parents for name in question.roles.latents):
        raise Declined("the prior depends on the design")
    if question.runner.design.device.type != "cpu":
        raise Declined("their draws are made on the CPU")


def _draws(question: Question, past: PastDraws | None, count: int, given: Values) -> Values:
    runner = question.runner.at(question.runner.design, apart=True)
    names = tuple(name for name in question.drawn if name in question.roles.latents)
    uniforms = sobol_sequence(count, num_uniforms(runner, names), runner.design.device)
    return simulate(runner, names, uniforms, past(uniforms[:, -1]) if past else given)


def _table(question: Question, past: PastDraws | None, predictor: Predictor) -> Table:
    roles, survey = question.roles, question.runner.survey
    outcomes, latents = (
        sum(survey.sites[name].example.numel() for name in names)
        for names in (roles.outcomes, roles.latents)
    )
    if not predictor.responses and (outcomes > _MAX_UNKNOWN or roles.nuisances):
        raise Declined("the outcomes are too costly to tabulate")
    if roles.nuisances and (past or survey.ancestors(roles.targets) - set(roles.targets)):
        raise Declined("the nuisances cannot be drawn given the targets")
    count = 2 ** int(math.log2(min(max(_POOL_NUMBERS / latents, _LEAST_POOL), _POOL)))
    draws, nested = _draws(question, past, count, {}), None
    if roles.nuisances:
        shared = {
            n: draws[n][: count // MEMBERS].repeat_interleave(MEMBERS, 0) for n in roles.targets
        }
        nested = _draws(question, None, count, shared)
    return Table(predictor, draws, nested)


class _Proposer:
    def __init__(
        self,
        search: DesignSearch,
        question: Question,
        region: Region,
        stacked: Callable[[Tensor], Designs],
        schedule: Schedule,
    ) -> None:
        """Call inside a sandbox."""
        self.search, self.question, self.stacked, self.schedule = (
            search,
            question,
            stacked,
            schedule,
        )
        self.region, self.seed, self.climbs = region, derive_seed(search.problem.seed, 5), 0
        self.past = search.problem.past(question)
        draws = _draws(question, self.past, 256, {})
        self.predictor = predictor = Predictor(question, region, draws)
        self.smooth = isinstance(region, Continuum) and (
            not question.jumps or predictor.is_continuous(draws)
        )
        if self.smooth and isinstance(region, Continuum) and predictor.is_singular_on_edge(draws):
            self.region = predictor.region = region = region.inset()
        runs, self.stock = predictor.runs, None
        if not self.smooth and (runs is None or len(runs.index) == 1):
            raise Declined("the design has neither a gradient nor separate runs")
        if runs is not None:
            count = -(-_STOCK // len(runs.index)) if runs.exchangeable else _STOCK // 8
            self.stock = region.stock(runs, count)
        self.shakes = 0
        self.table: Table | None = None
        self.laplace: Laplace | None = None

    def first(self, probes: Tensor) -> Surrogate:
        """The surrogate to start with: Laplace's where it is good, because it has no noise."""
        with suppress(Declined):
            self.laplace = Laplace(self.predictor, self.question, self.past)
        laplace = self.laplace
        if laplace and not torch.cat([laplace.values(p, 0) for p in probes]).isfinite().all():
            laplace = self.laplace = None
        if laplace and laplace.exact:
            return laplace
        with suppress(Declined):
            table = _table(self.question, self.past, self.predictor)
            self.table = None if any(map(table.is_saturated, probes)) else table
        if self.table:
            self.table.choose_gradient(probes[0])
        if self.table is None or laplace is None:
            if (only := self.table or laplace) is None:
                raise Declined("the data are too precise for a table, and there is no curvature")
            return only
        pairs = [(self.table.rough(point), float(laplace.values(point, 0))) for point in probes]
        close = sum(abs(a - b) for a, b in pairs) < _AGREE * sum(a for a, _ in pairs)
        return laplace if close else self.table

    def affordable(self, surrogate: Surrogate, point: Tensor, restarts: int) -> int:
        """The restarts whose scoring leaves time to climb before a deadline."""
        limits = self.search.limits
        if not limits.limited:
            return restarts
        before = limits.spent()
        surrogate.values(point, self.seed)
        values = _RESTARTS_SHARE * limits.affords(limits.spent() - before)
        starts = (values - _VALUES_LAST) / _VALUES_EACH
        if starts < 1:
            raise Declined("max_seconds leaves too little time to score its designs")
        limits.binding |= starts - 1 < restarts
        return int(min(starts - 1, restarts))

    def climbed(self, surrogate: Surrogate, starts: Tensor, effort: int = 1) -> list[End]:
        problem, numbers = self.search.problem, range(self.climbs, self.climbs + len(starts))
        shared, self.climbs = (self.stock, self.smooth, self.schedule, self.shakes), numbers.stop
        climbs = [
            Climb(
                surrogate,
                start,
                *shared,
                derive_seed(self.seed, n),
                self.question.parameters,
                effort,
            )
            for n, start in zip(numbers, starts)
        ]
        local = self.region.allowance and not self.region.allowance.additive  # It calls the cost.
        return run(climbs, None if local else problem.options.executor, problem.budget)

    def random(self, surrogate: Surrogate, count: int) -> Tensor:
        with self.question.sandbox(derive_seed(self.seed, self.climbs, 0)):
            if self.stock is not None or not count:
                return self.region.random(max(count, 1))[:count]
            assert isinstance(surrogate, Table)
            points = self.region.random(_SCREENED * count)
            values = torch.tensor([surrogate.rough(point) for point in points])
            return points[values.nan_to_num(-math.inf).topk(count).indices]

    def ranked(self, surrogate: Surrogate, ends: list[End]) -> tuple[list[End], Tensor]:
        """The ends, the best first, and their values [ends, blocks] on fresh random numbers."""
        with self.question.sandbox(self.seed):
            values = torch.stack([surrogate.values(end.point, self.seed, _RANKING) for end in ends])
        order = values.mean(1).nan_to_num(-math.inf).argsort(descending=True, stable=True)
        return [ends[place] for place in order], values[order]

    def swaps(self, surrogate: Surrogate, point: Tensor, count: int) -> Tensor:
        assert self.stock is not None
        with self.question.sandbox(self.seed):
            return best_swaps(surrogate, point, self.stock, count)

    def saturated(self, point: Tensor) -> bool:
        with self.question.sandbox(self.seed):
            return self.table is None or self.table.is_saturated(point)

    def proposals(self, surrogate: Surrogate, start: Tensor | None, restarts: int) -> Proposals:
        limits, starts = self.search.limits, self.random(surrogate, restarts + (start is None))
        starts = starts if start is None else torch.cat([start[None], starts])
        starts = self.region.project(starts) if isinstance(self.region, Continuum) else starts
        whole, limits.share = limits.share, limits.share * _RESTARTS_SHARE
        with self.question.sandbox(self.seed):
            before = torch.stack([surrogate.values(point, self.seed) for point in starts])
        self.search.note("start", self.stacked(starts), before)
        ends, values = self.ranked(surrogate, self.climbed(surrogate, starts))
        if surrogate is self.table and self.laplace and self.saturated(ends[0].point):
            surrogate, starts = self.laplace, torch.stack([end.point for end in ends])
            ends, values = self.ranked(surrogate, self.climbed(surrogate, starts))
        allowance = self.region.allowance
        if patience := _TRADES[surrogate.noisy] if allowance else surrogate.patience:
            # If all starts end alike, it is enough to shake one.
            alike = (values[0] - values[-1]).mean() <= _SAME * values[0].mean()
            starts = torch.stack([end.point for end in ends[: 1 if alike else None]])
            self.shakes, others = patience, ends[len(starts) :]
            ends, values = self.ranked(surrogate, self.climbed(surrogate, starts) + others)
        if lead(values) and not limits.binding:
            more = self.climbed(surrogate, self.random(surrogate, len(ends)))
            ends, values = self.ranked(surrogate, ends + more)
        points = torch.stack([end.point for end in ends])
        self.search.note("restart", self.stacked(points), values)
        self.search.apart(values)
        levels = values.mean(1)
        rivals = (levels.diff() < -_ALIKE * levels[0]) & (levels[1:] > (1 - _AGREE) * levels[0])
        limits.share = (limits.share + whole) / 2
        self.shakes = 0
        (best,), tabled = ends[:1], not self.saturated(ends[0].point)
        # A table of continuous outcomes is too noisy to place what Laplace's value gets right.
        if surrogate is self.laplace and not (tabled and self.predictor.is_discrete):
            (best,) = self.climbed(surrogate, best.point[None], _POLISH)
        if tabled and self.table:
            surrogate = self.table
            (best,) = self.climbed(surrogate, best.point[None], _POLISH)
        limits.share = whole
        with self.question.sandbox(self.seed):
            values = surrogate.values(best.point, self.seed, _POLISH)[None]
        self.search.note("polish", self.stacked(best.point[None]), values)
        self.search.ended(best.settled, best.failures + sum(end.failures for end in ends))
        trusted = tabled or (self.laplace is surrogate and surrogate.exact)
        points = torch.cat([best.point[None], points[1:][rivals][: 0 if trusted else _RIVALS]])
        alone = start is not None and len(points) == 1
        margin = float(values.mean() - before[0].mean()) if alone else 0.0
        return Proposals(
            points,
            float(values.mean()),
            margin,
            trusted,
            self.smooth,
            partial(self.swaps, surrogate),
        )


def propose(
    search: DesignSearch,
    region: Region,
    stacked: Callable[[Tensor], Designs],
    start: Tensor | None,
    restarts: int,
    schedule: Schedule,
) -> Proposals | None:
    """The best ends of searches from `start` and from random points, if any surrogate serves."""
    problem = search.problem
    probes = search.random(region, 2)
    question = search.question(stacked(probes if start is None else start[None]))
    try:
        _check(search, question)
        with question.sandbox(derive_seed(problem.seed, 5)):
            try:
                proposer = _Proposer(search, question, region, stacked, schedule)
                surrogate = proposer.first(probes)
                restarts = proposer.affordable(surrogate, probes[0], restarts)
            except EIGError as error:  # If the model is at fault, an estimate will say so.
                raise Declined(str(error)) from error
    except Declined as reason:
        logger.info("The search has no surrogate: %s", reason)
        return None
    logger.info("The search starts with the surrogate %s", type(surrogate).__name__)
    return proposer.proposals(surrogate, start, restarts)
