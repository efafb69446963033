"""The EIG of a model that is linear and Gaussian throughout, as a difference of determinants."""

import math
from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from pyro_mmeig.errors import Declined, EIGError
from pyro_mmeig.estimation.driver import ALWAYS_SCORED
from pyro_mmeig.estimation.estimates import Estimates, Report
from pyro_mmeig.estimation.method import Method
from pyro_mmeig.estimation.options import Options
from pyro_mmeig.estimation.question import Question
from pyro_mmeig.estimation.racing import Race, spread_order
from pyro_mmeig.methods.gaussian import algebra
from pyro_mmeig.methods.gaussian.grouped import Groups
from pyro_mmeig.methods.gaussian.linearity import Linearity
from pyro_mmeig.methods.gaussian.system import ELEMENTS, MAX_ENTRIES, System
from pyro_mmeig.methods.population.groups import choose_plate
from pyro_mmeig.model.gradients import design_gradient
from pyro_mmeig.model.handlers import Values
from pyro_mmeig.model.roles import Names
from pyro_mmeig.model.sites import DESIGN
from pyro_mmeig.model.structured import specialised
from pyro_mmeig.runtime import progress
from pyro_mmeig.runtime.sandbox import derive_seed

# From the first rank on, the groups of a plate are eliminated one by one. Variances and computed
# targets need the whole matrix, which beyond the second takes longer than sampling the groups.
_ELIMINATED_RANK, _SAMPLED_RANK = 100, 1000
# A variance that was found by subtraction is mostly rounding below this share of the prior's.
_LEAST_SHARE = 1e-12


class _Formula:
    """The exact answer to a question, at any design that it may be carried to."""

    def __init__(self, question: Question) -> None:
        runner, roles = question.runner, question.roles
        linearity = Linearity.of(question)
        if not linearity.affine(question.drawn, roles.derived):
            raise Declined("the model is not linear in all of its sites")
        if linearity.readers(roles.outcomes, roles.latents + roles.derived):
            raise Declined("some latents or targets depend on outcomes")
        self._question, self._data = question, roles.past + roles.outcomes
        self._bases: dict[Names, Values] = {}
        self._targets = tuple(n for n in runner.survey.sites if n in roles.targets + roles.derived)
        read = roles.derived if question.quantity.objective == "eig" else self._targets
        work = linearity.seconds(roles.latents)[0]
        self._whole = System(runner, roles.latents, self._data, read, work)
        # Targets that depend on nuisances say something about them, as past data do.
        self._informing = linearity.readers(roles.nuisances, roles.targets)
        self._rest = System(
            runner, roles.nuisances, self._informing + self._data, roles.derived, work
        )
        systems = [self._whole, self._rest][: 1 + bool(self._informing)]
        self._groups = self._grouped(systems)
        entries = max(s.height * self._groups.get(s.latents, s).width for s in systems)
        if entries > MAX_ENTRIES:
            raise Declined(f"its matrix would have {entries:,} entries")
        width = max(entries, runner.survey.work if question.quantity.gradient else 1)
        self.step = max(ELEMENTS // width, 1)

    def _grouped(self, systems: list[System]) -> dict[Names, Groups]:
        """Those of the systems that fall into many groups, by their latents."""
        runner, found = self._question.runner, {}
        for system in systems:
            rank = min(system.size(system.scored), system.width)
            plate = rank >= _ELIMINATED_RANK and choose_plate(runner.survey, system.latents)
            if plate and system.read and rank > _SAMPLED_RANK:
                raise Declined("its groups are sampled sooner")
            if not plate or system.read:
                continue
            with suppress(Declined), torch.no_grad():
                groups = Groups(system, plate)
                if system.height * groups.width <= MAX_ENTRIES:
                    groups.matrix({DESIGN: runner.design[None]})
                    found[system.latents] = groups
        return found

    def _basis(self, system: System, count: int) -> Values | None:
        """The latents at each unit of noise, if `count` designs share them and repay the work."""
        if system.latents not in self._bases:
            if not system.repays_basis(count):
                return None
            with torch.no_grad():
                self._bases[system.latents] = system.basis()
        return self._bases[system.latents]

    def _matrix(self, system: System, designs: Tensor, count: int) -> Tensor:
        inputs = {DESIGN: designs}
        if system.latents in self._groups:
            return self._groups[system.latents].matrix(inputs)
        output, matrix = system.linearised(inputs, self._basis(system, count))
        with torch.no_grad():
            if not system.reproduces(inputs, output, matrix):
                raise Declined("the model is undefined, or differs from its matrix, at some design")
        return matrix

    def _gain(self, system: System, matrix: Tensor, known: int = 0) -> Tensor:
        """What the outcomes add to the rows before them, with so much of the noise `known`."""
        rows = system.size(system.scored)
        ends = rows, rows - system.size(self._question.roles.outcomes)
        if groups := self._groups.get(system.latents):
            return torch.sub(*(groups.information(matrix, end, known) for end in ends))
        return torch.sub(*(algebra.information(matrix[:, :end, known:]) for end in ends))

    def information(self, designs: Tensor, count: int) -> Tensor:
        """What is learnt about all latents, less what would be if the targets were known."""
        whole, roles = self._whole, self._question.roles
        matrix, read = self._matrix(whole, designs, count), whole.size(whole.read)
        gain, system, known = self._gain(whole, matrix), whole, whole.size(roles.targets)
        if not roles.nuisances:
            return gain
        if self._informing:
            system, known, matrix = self._rest, 0, self._matrix(self._rest, designs, count)
        if read:
            matrix, known = algebra.orthogonal(*matrix[..., known:].tensor_split([-read], 1)), 0
        return gain - self._gain(system, matrix, known)

    def variances(self, designs: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Those [designs, elements] of the targets, before the outcomes and after."""
        whole = self._whole
        matrix, seen = self._matrix(whole, designs, count), whole.size(self._data)
        past, wanted = whole.size(self._question.roles.past), matrix[:, seen:]
        before, after = (algebra.variances(matrix[:, :rows], wanted) for rows in (past, seen))
        if seen < whole.width and (after < _LEAST_SHARE * wanted.square().sum(-1)).any():
            raise Declined("rounding hides the variance that is left")
        return before, after

    def precision(self, before: Tensor, after: Tensor, level: float) -> dict[str, Tensor]:
        """For one design, each target's fields of `Precision`."""
        span, zero = 2 * NormalDist().inv_cdf((1 + level) / 2), torch.zeros_like(before)
        figures = [factor * each.sqrt() for factor in (1, span) for each in (before, after)]
        table = torch.stack([*(row for each in figures for row in (each, zero)), zero + 1])
        shapes = [self._whole.shape(name) for name in self._targets]
        parts = table.split([shape.numel() for shape in shapes], 1)
        return {n: p.reshape(len(p), *shape) for n, p, shape in zip(self._targets, parts, shapes)}


class LinearGaussian(Method):
    """Takes models in which every site is Gaussian, with a mean that is linear in the others."""

    joint = True

    def accept(self, which: np.ndarray, options: Options) -> None:
        if not options.automatic or options.engine == "compiled":
            raise Declined("the options fix the estimator or its engine")
        self._formula(self.task.question(int(which[0])))

    def _formula(self, question: Question) -> _Formula:
        sites = question.runner.survey.sites
        if other := [n for n in question.drawn + question.roles.past if not sites[n].gaussian]:
            raise Declined(f"site {other[0]!r} is not Gaussian")
        key = _Formula, question.quantity
        if key not in question.memo:
            with question.sandbox(derive_seed(self.problem.seed, 3)):
                question.memo[key] = _Formula(question)
        if question.quantity.gradient:
            replace(question, roles=replace(question.roles, past=())).check_differentiable()
        known: _Formula = question.memo[key]
        return known

    def _groups(self, which: np.ndarray) -> Iterator[tuple[Question, np.ndarray]]:
        """The designs at which the model runs the same operations, with the question of one."""
        designs, kinds = self.task.designs, dict[Hashable, list[int]]()
        if designs.items is None:
            kinds[None] = which.tolist()
        else:
            for index in which.tolist():
                kind = specialised(designs.model, designs.tensor[index].detach())[0]
                kinds.setdefault(kind if designs.faithful(index) else index, []).append(index)
        for members in kinds.values():
            question = self.task.question(members[0])
            if question.runner.survey.local:
                yield from ((self.task.question(i), np.array([i])) for i in members)
            else:
                yield question, np.array(members)

    def _block(
        self, question: Question, which: np.ndarray, count: int, options: Options
    ) -> Estimates:
        """The estimates of some of the `count` designs of a question."""
        formula, quantity, alone = self._formula(question), question.quantity, count == 1
        report = Report("exact", question.roles, False, reads_design=question.reads_design)
        reports = [report] * (len(which) if quantity.gradient or quantity.level else 1)
        with question.sandbox(derive_seed(self.problem.seed, 3)):
            own = question.runner.design
            designs = (
                own[None].clone() if alone else self.task.designs.tensor.detach()[which].to(own)
            )
            with torch.set_grad_enabled(quantity.gradient):
                designs.requires_grad_(quantity.gradient)
                if quantity.objective == "eig":
                    value = formula.information(designs, count)
                else:
                    before, after = formula.variances(designs, count)
                    value = -(after / before.where(before > 0, math.inf)).mean(1).log() / 2
                slopes = design_gradient(value.sum(), designs) if quantity.gradient else value
            if not (value.isfinite().all() and slopes.isfinite().all()):
                raise Declined("the formula is not finite at some design")
            if quantity.gradient:
                reports = [replace(report, gradient=slope) for slope in slopes]
            if quantity.level:
                tables = (formula.precision(*pair, quantity.level) for pair in zip(before, after))
                reports = [replace(report, precision=table) for table in tables]
        return Estimates.exact(which, value.detach().clamp(min=0).cpu().numpy(), reports, options)

    def refine(self, which: np.ndarray, options: Options) -> Estimates:
        budget, parts, cost = self.problem.budget, list[Estimates](), np.zeros(2)
        order = spread_order(which) if budget.limited else which
        with progress.stage("EIG", "designs", len(which)) as stage:
            for question, members in self._groups(order):
                step = self._formula(question).step
                for start in range(0, len(members), step):
                    if stage.done >= ALWAYS_SCORED and budget.refuses(cost):
                        return Estimates.joined(parts)
                    block, before = np.sort(members[start : start + step]), budget.spent()
                    try:
                        parts.append(self._block(question, block, len(members), options))
                    except EIGError as error:  # The next method says what is wrong with the model.
                        raise Declined(str(error)) from error
                    stage.done, cost = stage.done + len(block), budget.spent() - before
        return Estimates.joined(parts)

    def race(self, race: Race, options: Options) -> None:
        race.cut(self.refine(race.survivors, options), by_bounds=False)
