"""Sample reuse as a method: all designs are scored on one stage of draws after another."""

from dataclasses import replace

import numpy as np

from pyro_mmeig.errors import Declined, EIGError
from pyro_mmeig.estimation import verdict
from pyro_mmeig.estimation.estimates import Estimates
from pyro_mmeig.estimation.method import Method
from pyro_mmeig.estimation.options import Options
from pyro_mmeig.estimation.question import Quantity
from pyro_mmeig.estimation.racing import Race, spread_order
from pyro_mmeig.inference.likelihoods import Likelihoods
from pyro_mmeig.methods.reuse.samples import MIN_DESIGNS, PriorSamples, Stage
from pyro_mmeig.methods.reuse.scorer import Scorer
from pyro_mmeig.runtime.sandbox import derive_seed

# Under a deadline, a first stage starts with this many designs, and then doubles them.
_FIRST_BLOCK = 64


def check_options(options: Options) -> None:
    """Decline unless the options leave the estimator and its samples to the library."""
    if not options.automatic or options.N or options.max_evaluations:
        raise Declined("the options fix the estimator or its effort")


class SampleReuse(Method):
    """Takes many designs at once, while the data are not too precise for a few thousand draws.

    Its entry in the problem's memo is the samples that the call shares, or why there are none.
    """

    joint = True

    def accept(self, which: np.ndarray, options: Options) -> None:
        check_options(options)
        if self.task.quantity != Quantity():
            raise Declined("it gives only the EIG")
        memo = self.problem.memo
        if SampleReuse not in memo:
            if len(self.task.designs) < MIN_DESIGNS:
                raise Declined("so few designs gain nothing from sharing")
            try:
                memo[SampleReuse] = self._prior_samples()
            except Declined as reason:
                memo[SampleReuse] = str(reason)
        if isinstance(memo[SampleReuse], str):
            raise Declined(memo[SampleReuse])
        self._samples: PriorSamples = memo[SampleReuse]

    def _prior_samples(self) -> PriorSamples:
        question, seed = self.task.question(0), derive_seed(self.problem.seed, 4)
        with question.sandbox(derive_seed(self.problem.seed)):
            try:
                examined = question.runner, question.roles
                found = Likelihoods(question.kind, *examined, self.problem.labels, seed)
            except EIGError as error:
                raise Declined(str(error)) from error
        return PriorSamples(Scorer(found, seed, live=False), seed, question.parameters)

    def _first(self, which: np.ndarray, stage: Stage, options: Options) -> Estimates:
        """The estimates at a first stage, of as many designs as there is time for."""
        designs, budget = self.task.designs, self.problem.budget
        if not budget.limited or len(which) <= _FIRST_BLOCK:
            scored = np.arange(len(designs)) if stage.kept else which  # The same tables each time.
            found = self._samples.estimates(designs, scored, stage, options)
            return found.rows(which) if len(which) < len(scored) else found
        waiting, size, parts = spread_order(which), _FIRST_BLOCK, []
        while size:
            block, waiting, before = np.sort(waiting[:size]), waiting[size:], budget.spent()
            parts.append(self._samples.estimates(designs, block, stage, options))
            each = (budget.spent() - before) / size
            size = min(2 * size, len(waiting))
            if size and budget.refuses(each * size):
                size = int(budget.affords(each)) // _FIRST_BLOCK * _FIRST_BLOCK
        loosest = max((part.options for part in parts), key=lambda held: held.tol or 0.0)
        return replace(Estimates.joined(parts), options=loosest)

    def refine(self, which: np.ndarray, options: Options) -> Estimates:
        """The estimates at the first stage that is precise enough, or the last that is in time."""
        designs, budget, samples = self.task.designs, self.problem.budget, self._samples
        sound, last, cost = None, None, np.zeros(2)
        for stage in samples.for_estimating(designs, len(which)):
            if sound and last and budget.refuses(cost * stage.effort.growth(last.effort)):
                return sound
            before, whole = budget.spent(), len(which)
            found = (
                samples.estimates(designs, which, stage, options)
                if last
                else self._first(which, stage, options)
            )
            cost, last, which = budget.spent() - before, stage, found.index
            stopped = tuple(replace(report, stopped=True) for report in found.reports)
            cut_short = replace(found, reports=stopped, options=options)
            if not verdict.doubtful(cut_short).any():
                sound = cut_short
                if (
                    len(found) == whole
                    and (found.stderr <= samples.enough(found, stage, options)).all()
                ):
                    return found if stage.last else replace(found, options=options)
        raise Declined("the most draws do not reach the tolerance")

    def race(self, race: Race, options: Options) -> None:
        try:
            self._race(race, options)
        except Declined as reason:
            self.problem.memo[SampleReuse] = str(reason)  # Later races would fare no better.
            raise

    def _race(self, race: Race, options: Options) -> None:
        designs, budget = self.task.designs, self.problem.budget
        last, cost = None, np.zeros(2)
        for stage in self._samples.for_racing(designs, race, options):
            which = race.survivors
            if last and budget.refuses(cost * stage.effort.growth(last.effort) * len(which)):
                return
            before = budget.spent()
            found = (
                self._samples.estimates(designs, which, stage, options)
                if last
                else self._first(which, stage, options)
            )
            last, cost = stage, (budget.spent() - before) / len(found)
            race.cut(found, by_bounds=False)
            if not race.doubtful and (race.settled(by_bounds=False) or not race.final):
                return
        if last is None or race.doubtful:
            raise Declined("the most draws are too coarse for the leading designs")
