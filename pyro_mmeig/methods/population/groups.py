"""An integral whose latents fall into groups that are independent given the shared ones."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from pyro_mmeig.errors import Declined, Disagreement
from pyro_mmeig.model.checks.agreement import agree
from pyro_mmeig.model.compiling import Compilation
from pyro_mmeig.model.conditional import MAX_DIMENSION, Conditional, check_dimension
from pyro_mmeig.model.cost import Cost
from pyro_mmeig.model.discrete import combinations
from pyro_mmeig.model.handlers import FREE, PRIOR, Score, Values
from pyro_mmeig.model.roles import Names
from pyro_mmeig.model.runner import Runner
from pyro_mmeig.model.sites import Site, Survey
from pyro_mmeig.numerics.density import Tally

if TYPE_CHECKING:
    from pyro_mmeig.compiler.groups import BoundGroups

# With fewer groups, or with fewer coordinates and combinations in them, one dense vector is faster.
_MIN_GROUPS, _MIN_COORDINATES, _MIN_COMBINATIONS = 6, 17, 257
# So it is with blocks larger than this, if it fits.
_LARGE_BLOCK = 12
# A whole number with more values than this is drawn, and a group may have so many that are summed.
_MAX_LISTED, _MAX_CLASSES = 64, 256
# One run of a model may compute this many numbers, and its trace still pay.
_WIDE_WORK = 300_000
# The nominal time of the algebra around one local coordinate of one evaluation.
_SECONDS_PER_COORDINATE = 8e-9
# A density this many nats below that of every exact draw has no weight on either engine.
_WEIGHTLESS = 200.0
# Pairs of prior draws on which the groups are shown to be independent.
_PAIRS = 8
# A small population gets more of them, up to this many numbers.
_PAIRED_NUMBERS = 2**12


def _is_count(site: Site) -> bool:
    listed = site.choices is not None and len(site.choices) <= _MAX_LISTED and not site.bounded
    return site.span is not None and not listed


def _coordinates(site: Site) -> int:
    if site.free_shape is None:
        return site.example.numel() * _is_count(site)
    return site.free_shape.numel()


def _classes(sites: list[Site], groups: int) -> float:
    """The joint values of one group's sites that are summed."""
    lists = [(s, s.choices) for s in sites if s.choices is not None and not _is_count(s)]
    logs = (s.example.numel() / some[0].numel() * math.log(len(some)) for s, some in lists)
    return round(math.exp(min(sum(logs) / groups, 40.0)))


def choose_plate(survey: Survey, free: Names) -> str | None:
    """The plate whose groups it pays to integrate one by one, if there is one."""
    if survey.cut & set(free):
        return None
    sites, found = [survey.sites[name] for name in free], []
    for plate, size in dict.fromkeys(entry for site in sites for entry in site.plates):
        inside = [site for site in sites if plate in site.axes]
        outside = [site for site in sites if plate not in site.axes]
        local, shared = (sum(map(_coordinates, part)) for part in (inside, outside))
        cases = math.prod(site.num_combinations for site in inside if site.free_shape is None)
        if (
            size >= _MIN_GROUPS
            and (local >= _MIN_COORDINATES or cases >= _MIN_COMBINATIONS)
            and all(site.free_shape is not None for site in outside)
            and all(site.movable for site in inside)
            and _classes(inside, size) <= _MAX_CLASSES
            and all(site.example.shape[site.axes[plate]] == size for site in inside)
        ):
            block = max(local // size, shared)
            if (
                block <= _LARGE_BLOCK
                or local + shared > MAX_DIMENSION
                or cases >= _MIN_COMBINATIONS
            ):
                found.append((shared, block, plate))
    return min(found)[-1] if found else None


class _Elements(Score):
    """Keep every element of every log density apart."""

    def add(self, key: str, terms: Tensor) -> None:
        self.output[f"{key}{len(self.output)}"] = terms.reshape(*self.lead, -1)


@dataclass
class _Partition:
    """For each output of `_Elements`, the group of each element; `count` stands for none."""

    count: int
    owners: dict[str, Tensor]
    broken: bool = False

    def __post_init__(self) -> None:
        order = torch.arange(self.count)
        self._runs = {
            key
            for key, owner in self.owners.items()
            if torch.equal(owner.cpu(), order.repeat_interleave(len(owner) // self.count))
        }

    def sums(self, output: Values, rows: int, prefix: str = "") -> Tensor:
        """[count + 1, rows] sums of the outputs whose keys have a prefix."""
        total = next(iter(output.values())).new_zeros(self.count + 1, rows)
        for key, value in output.items():
            if key in self._runs and key.startswith(prefix):
                total[:-1] += value.T.unflatten(0, (self.count, -1)).sum(1)
            elif key.startswith(prefix):
                total.index_add_(0, self.owners[key], value.T)
        return total


class _GroupCompilation(Compilation):
    """A trace that is cut into groups, whose inputs are at some `places`."""

    wide_work = _WIDE_WORK

    def __init__(self, places: tuple[Tensor, Tensor, Tensor]) -> None:
        super().__init__()
        self._places = places

    def _built(self, *traced: Any) -> Any:
        from pyro_mmeig.compiler.groups import GroupDensity

        return GroupDensity.of(*traced, places=self._places)  # type: ignore[misc]


class Grouped(Conditional):
    """A `Conditional` that also gives each group's log density.

    Each group's classes are summed out on their own. Its counts are the last of its coordinates,
    and are rounded, so that their integral is their sum. This class implements
    `integrals.Groups`.

    Attributes:
        local: [coordinates of a group, groups], their places in a point; `shared` has the rest.
        counted: One for each of a group's coordinates that is a count, and else zero.
    """

    def __init__(self, plate: str, runner: Runner, free: Names, *rest: Any) -> None:
        self.plate, sites = plate, runner.survey.sites
        counts = tuple(name for name in free if _is_count(sites[name]))
        super().__init__(runner, free, *rest, carried=counts)  # type: ignore[misc]
        places, spans = torch.arange(self.dim, device=self.device), []
        self.count = next(dict(sites[n].plates)[plate] for n in self.free if plate in sites[n].axes)
        local, shared = [places[:0].view(0, self.count)], [places[:0]]
        for name, span in (self.integrand.layout | self.integrand.carried).items():
            if plate in sites[name].axes:
                shaped = places[span].view(sites[name].free_shape or sites[name].example.shape)
                local.append(shaped.movedim(sites[name].axes[plate], -1).reshape(-1, self.count))
                limits = (0.0, math.inf) if sites[name].bounded else sites[name].span
                spans += [limits] * len(local[-1]) * (name in counts)
            else:
                shared.append(places[span])
        self.local, self.shared = torch.cat(local), torch.cat(shared)
        check_dimension(list(self.integrand.layout), max(len(self.local), len(self.shared)))
        self._order = torch.cat([self.shared, self.local.flatten()]).argsort()
        self._partition = _Partition(self.count, {})
        self._limits = torch.tensor(spans, device=self.device).view(-1, 2).T[..., None, None]
        self._smooth = len(self.local) - len(spans)
        self.counted = (torch.arange(len(self.local), device=self.device) >= self._smooth).double()
        self.compilation = self._compilation()
        self._program: BoundGroups | None = None
        self._fixed = torch.zeros(0, 1)

    def _check_size(self, layout: dict[str, slice]) -> None:
        """The limit is on a block, which is not known yet."""

    def _combinations(self, sites: list[Site]) -> Values:
        """Every joint value of one group, given to all groups at once."""
        axes = {site.name: site.axes[self.plate] for site in sites}
        one = [replace(s, example=s.example.narrow(axes[s.name], 0, 1)) for s in sites]
        values = combinations(one)
        return {s.name: values[s.name].expand(-1, *s.example.shape).contiguous() for s in sites}

    def noncentred(self) -> None:
        """A group's integral adapts to its scale, so there is no funnel."""

    def _compilation(self) -> Compilation:
        sites, groups = self.runner.survey.sites, torch.arange(self.count)
        owners = [groups[:0]]
        for name in self.integrand.discrete:
            shape, axis = sites[name].example.shape, sites[name].axes[self.plate]
            owners.append(groups.view(-1, *[1] * (len(shape) - axis - 1)).expand(shape).flatten())
        return _GroupCompilation((self.local, self.shared, torch.cat(owners)))

    def on(self, runner: Runner) -> Conditional:
        other: Any = super().on(runner)
        other._program = None
        if other.compilation is not self.compilation:
            other.compilation = self._compilation()
        return other

    def compile(self) -> None:
        """Only `by_group` is compiled. The whole density is needed once for each sample."""
        if self._program is None:
            self._program = cast(
                "BoundGroups | None", self.compilation.bind(self.integrand, self.fixed)
            )

    @property
    def compiled(self) -> bool:
        return self._program is not None and self.compilation.density is not None

    @property
    def cost(self) -> Cost:
        """That of the whole density, in torch."""
        return Cost(self.integrand, None, self.fixed, self.shared_prior)

    def group_seconds(self, rows: int) -> float:
        """The nominal time for `by_group`, and the algebra around it."""
        own = rows * self.local.numel() * _SECONDS_PER_COORDINATE
        return own + (
            rows * self._program.seconds
            if self._program and self.compiled
            else self.cost.density(rows, 0)
        )

    def given(self, values: Values, tally: Tally | None = None) -> Conditional:
        bound: Any = super().given(values, tally)
        flat = [value.reshape(bound.size, -1).double() for value in bound.values.values()]
        bound._fixed = torch.cat(
            [torch.zeros(bound.size, 0, device=self.device), *flat], 1
        ).T.contiguous()
        return bound

    def subset(self, owners: Tensor) -> "Grouped":
        chosen: Any = super().subset(owners)
        chosen._fixed = self._fixed[:, owners]
        return chosen

    @property
    def prior_moments(self) -> tuple[Tensor, Tensor]:
        """The centre and spread [coordinates, groups] of the local coordinates under the prior."""
        assert self.pilot is not None
        counts = self.pilot[0][:, self.local[self._smooth :]]
        smooth = torch.zeros_like(self.local[: self._smooth], dtype=counts.dtype)
        spread = (counts - counts.mean(0)).square().mean(0).sqrt() + 0.5
        return torch.cat([smooth, counts.mean(0)]), torch.cat([smooth + 1, spread])

    def rounded(self, local: Tensor) -> Tensor:
        """Local coordinates [coordinates, ...] with whole numbers for the counts."""
        if self._smooth == len(local):
            return local
        return torch.cat([local[: self._smooth], local[self._smooth :].round()])

    @property
    def broken(self) -> bool:
        """Whether the groups were found to depend on each other after all."""
        return self._partition.broken

    def _elements(self, inputs: Values) -> Values:
        factory = partial(_Elements, **self.integrand.score().keywords)  # type: ignore[attr-defined]
        return self.runner.run("density", factory, inputs)

    def _mixed(self, first: Values, second: Values, mask: Tensor) -> Values:
        """The inputs `first`, with the latents of the groups in `mask` from `second`."""
        chosen = torch.zeros(self.dim, dtype=torch.bool, device=self.device)
        chosen[self.local] = mask
        mixed = first | {FREE: second[FREE].where(chosen[: first[FREE].shape[1]], first[FREE])}
        for name in (*self.integrand.discrete, *self.integrand.carried):
            site = self.runner.survey.sites[name]
            shape = (-1, *[1] * (site.example.dim() - site.axes[self.plate] - 1))
            mixed[name] = second[name].where(mask.view(shape), first[name])
        return mixed

    def _pairs(self, points: Tensor, values: Values) -> tuple[Values, Values]:
        """Inputs at `points`, and others in which every latent differs."""
        form, rows = self.integrand, torch.arange(len(points), device=self.device)
        first = form.unpack(points) | {name: values[name] for name in self.fixed}
        others, places = points.roll(1, 0), self.local[self._smooth :]
        own, highest = points[:, places], self._limits[1, :, 0]
        moved = (own + 1).where(own < highest, own - 1)
        others[:, places] = others[:, places].where(others[:, places] != own, moved)
        second = form.unpack(others)
        cases = form.num_combinations
        own = torch.randint(cases, rows.shape, device=self.device)
        other = (own + torch.randint(1, max(cases, 2), rows.shape, device=self.device)) % cases
        for name, value in form.discrete.items():
            first[name], second[name] = value[own], value[other]
        return first, second

    def standardise(self, values: Values) -> None:
        """Also find each density's group, by redrawing the groups that have one binary digit.

        Raises:
            Declined: If some density changes with two groups.
        """
        super().standardise(values)
        pairs = max(_PAIRED_NUMBERS // max(self.dim, self.count), _PAIRS)
        some = {name: value[:pairs] for name, value in values.items()}
        first, second = self._pairs(self.coordinates(some), some)
        bits = 2 ** torch.arange((self.count - 1).bit_length(), device=self.device)
        digits = torch.arange(self.count, device=self.device) & bits[:, None] > 0
        inputs = [first, *(self._mixed(first, second, mask) for mask in (*digits, *~digits))]
        output = self._elements(
            {name: torch.cat([each[name] for each in inputs]) for name in first}
        )
        owners = {}
        for key, value in output.items():
            base, others = value.unflatten(0, (len(inputs), -1)).tensor_split([1])
            changed = ~torch.isclose(others, base, 1e-11, 1e-11, equal_nan=True)
            ones, zeros = changed.any(1).chunk(2)
            idle, owner = ~(ones | zeros).any(0), (bits[:, None] * ones).sum(0)
            if not (idle | ((ones ^ zeros).all(0) & (owner < self.count))).all():
                raise Declined(f"some density depends on several groups of plate {self.plate!r}")
            # A step seldom changes. If the other elements go group by group, so does it.
            in_turn = torch.arange(len(owner), device=self.device) * self.count // len(owner)
            regular = (
                not idle.all()
                and len(owner) % self.count == 0
                and (idle | (owner == in_turn)).all()
            )
            owners[key] = in_turn if regular else owner.where(~idle, self.count)
        self._partition = _Partition(self.count, owners)

    def watch(self, points: Tensor, owners: Tensor, exact_draws: bool = False) -> None:
        """On each chunk's own draws, check again that a group ignores the others."""
        if not exact_draws:
            return
        first, second = self._pairs(points, self.values)
        mask = torch.rand(self.count, device=self.device) < 0.5
        sums = [
            self._partition.sums(self._elements(inputs), len(points))
            for inputs in (first, self._mixed(first, second, mask))
        ]
        if not agree(*sums)[torch.cat([~mask, mask.new_ones(1)])].all():
            self._partition.broken = True
            raise Disagreement(f"groups of plate {self.plate!r} that depend on each other")
        if self.compiled:
            self._compare(points, owners)

    def _compare(self, points: Tensor, owners: Tensor) -> None:
        """Check the compiled engine at exact draws, and in the tails under others' outcomes."""
        points, owners = (
            torch.cat([points, points[:_PAIRS]]),
            torch.cat([owners, owners.roll(1)[:_PAIRS]]),
        )
        where = points.T[self.shared], points.T[self.local], owners
        # The engines may count a term that is the same for all draws of a group in different parts.
        fast, plain = self._compiled_sums(*where, Tally()).sum(0), self._torch_sums(*where).sum(0)
        floor = plain[: self.size].nan_to_num(neginf=math.inf).min() - _WEIGHTLESS
        if not (agree(fast, plain) | (fast.maximum(plain) <= floor)).all():
            obstacle = "a compiled density that differed from the model's at some points"
            self.compilation.abandon(obstacle, self.runner.engine)
            raise Disagreement(obstacle)

    def _sums(self, columns: Tensor, owners: Tensor, prefixes: tuple[str, ...]) -> Tensor:
        """[prefixes, combinations, groups + 1, rows] log densities at `columns` [dim, rows]."""
        form, parts, step = self.integrand, [], self.runner.rows_per_call
        fixed = {name: value.movedim(0, -1) for name, value in self.values.items()}
        for some, whose in zip(columns.split(step, 1), owners.split(step)):
            inputs = {name: v.index_select(-1, whose).movedim(-1, 0) for name, v in fixed.items()}
            inputs |= form.unpack(some.T)
            cases = []
            for case in range(form.num_combinations):
                chosen = {
                    n: v[case].expand(len(whose), *v.shape[1:]) for n, v in form.discrete.items()
                }
                output = self._elements(inputs | chosen)
                cases.append(
                    torch.stack([self._partition.sums(output, len(whose), p) for p in prefixes])
                )
            parts.append(torch.stack(cases, 1))
        sums = torch.cat(parts, -1)
        self.tally.add(len(owners), 0, self.cost.density(len(owners), 0))
        if not sums.sum() < math.inf:
            self.tally.nonfinite += int((~(sums[0] < math.inf)).flatten(0, 1).any(0).sum())
            sums = sums.where(sums < math.inf, -math.inf)
        return sums

    def _torch_sums(self, shared: Tensor, local: Tensor, owners: Tensor) -> Tensor:
        sums = self._sums(torch.cat([shared, local.flatten(0, 1)])[self._order], owners, ("",))[0]
        groups = sums[0, :-1] if len(sums) == 1 else sums[:, :-1].logsumexp(0)
        return torch.cat([groups, sums[0, -1:] + self.integrand.offset])

    def _compiled_sums(self, shared: Tensor, local: Tensor, owners: Tensor, tally: Tally) -> Tensor:
        assert self._program is not None
        sums = self._program.evaluate(shared, local, self._fixed, owners)
        tally.add(len(owners), 0, len(owners) * self._program.seconds)
        if not sums.sum() < math.inf:
            tally.nonfinite += int((~(sums < math.inf)).any(0).sum())
            sums = sums.where(sums < math.inf, -math.inf)
        return sums

    def by_group(self, shared: Tensor, local: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
        """Each group's log joint [groups, rows], and the rest of it [rows].

        `shared` is [coordinates, rows] and `local` is [coordinates, groups, rows].
        """
        local, outside = self.rounded(local), None
        if self._smooth < len(local):
            inside = local[self._smooth :].clamp(*self._limits)
            outside = (inside != local[self._smooth :]).any(0)
            local[self._smooth :] = inside
        self.tally.work += local.numel() * _SECONDS_PER_COORDINATE
        if self.compiled:
            sums = self._compiled_sums(shared, local, owners, self.tally)
        else:
            sums = self._torch_sums(shared, local, owners)
        return sums[:-1] if outside is None else sums[:-1].masked_fill_(outside, -math.inf), sums[
            -1
        ]

    def log_density(self, points: Tensor, owners: Tensor) -> tuple[Tensor, Tensor]:
        if not self.integrand.discrete:
            return super().log_density(points, owners)
        sums = self._sums(points.T, owners, ("", PRIOR))
        joint, prior = sums[:, :, :-1].logsumexp(1).sum(1) + sums[:, 0, -1]
        return prior + self.integrand.offset, (joint - prior).where(joint > -math.inf, -math.inf)

    def log_likelihood_table(self, points: Tensor, watched: bool = True) -> Tensor:
        if not self.integrand.discrete:
            return super().log_likelihood_table(points, watched)
        owners = torch.arange(self.size, device=self.device).repeat_interleave(points.shape[1])
        flat = points.expand(self.size, -1, -1).flatten(0, 1)
        return self.log_density(flat, owners)[1].reshape(self.size, -1)
