"""Fit a posterior to more and more runs, and judge the best fit on held-out ones."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import torch

from pyro_mmeig.errors import Declined, EIGError
from pyro_mmeig.estimation.estimates import Estimates, Report
from pyro_mmeig.estimation.method import Method, Task
from pyro_mmeig.estimation.options import Options
from pyro_mmeig.estimation.question import NoGradient, Question
from pyro_mmeig.estimation.verdict import posterior_faults
from pyro_mmeig.inference.data import DataPosterior
from pyro_mmeig.methods.learned.bound import Bound, Coding
from pyro_mmeig.methods.learned.runs import Runs, Simulator
from pyro_mmeig.methods.nested.sizing import MAX_SECONDS
from pyro_mmeig.numerics.replicates import Mean, mean_of
from pyro_mmeig.numerics.uniforms import REPLICATES
from pyro_mmeig.runtime import progress
from pyro_mmeig.runtime.budget import Budget
from pyro_mmeig.runtime.sandbox import derive_seed

# The runs and the steps of each fit in turn. A quarter as many runs again choose among fits.
_FITS = ((1024, 150), (4096, 600), (16384, 2000), (65536, 4000))
# In an early round of a race, the designs share this many steps for any fit after their first.
_ROUND_STEPS = 4000
# A given N allows this many runs to learn from, for each that is held out.
_LEARNING_RUNS = 16
# Held-out runs: the first round, and the most without a given N.
_FIRST_HELD, _MOST_HELD = 256, 2**14
# The first runs of all, which show what a run costs.
_PILOT = 64
# The shares of a limit by which the runs to learn from, and then the fits, have to end.
_DRAWING, _FITTING = 0.5, 0.8
_TRAIN, _CHECK, _CONTRAST, _HELD, _FIT = range(5)


class _Learner:
    """One design's runs and fits so far. Use it inside a sandbox."""

    def __init__(
        self, question: Question, past: DataPosterior | None, seed: int, budget: Budget
    ) -> None:
        self.question, self._past, self._seed, self._budget = question, past, seed, budget
        self._simulator = Simulator(question, past)
        self._runs: dict[int, Runs] = {}
        self._cost = np.zeros(2)  # Of one run.
        self._bound: Bound | None = None
        self._fits, self._rise, self._stopped = 0, math.inf, False
        self._gains = question.runner.design.new_zeros(0).double()

    def _drawn(self, stream: int, count: int) -> Runs:
        """At least so many runs of one of the independent streams."""
        known = [self._runs[stream]] if stream in self._runs else []
        if (more := count - sum(map(len, known))) > 0:
            before = self._budget.spent()
            torch.default_generator.manual_seed(derive_seed(self._seed, stream, count))
            fresh = self._simulator(derive_seed(self._seed, stream), count - more, more)
            self._runs[stream] = Runs.joined([*known, fresh])
            self._cost = (self._budget.spent() - before) / more
        return self._runs[stream]

    def _affordable(self, stream: int, wanted: int, share: float) -> int:
        """The runs that a stream may grow to, within a `share` of what is left of any limit."""
        runner, known = self._simulator.runner, len(self._runs.get(stream, ()))
        # Only a clock can tell what a run costs outside torch.
        each = self._cost[0] if runner.looped("draw") else runner.seconds(1024) / 1024
        limited = share * self._budget.affords(self._cost)
        self._stopped |= known + limited < wanted
        self._budget.binding |= self._stopped
        more = min(limited, share * 2 * MAX_SECONDS / max(each, 1e-9))
        return int(min(wanted, known + more))

    def _out_of_time(self) -> bool:
        budget = self._budget
        late = bool(budget.spent()[0] > _FITTING * budget.share * budget.limits[0])
        self._stopped |= late
        return late

    def _fit(self, options: Options, most_steps: float) -> bool:
        """Make the next fit if it may be worth its runs, and say whether that was done."""
        if self._fits == len(_FITS):
            return False
        (wanted, steps), known = _FITS[self._fits], len(self._drawn(_TRAIN, _PILOT))
        if self._bound is not None:
            enough = steps > most_steps or (options.N and wanted > _LEARNING_RUNS * options.N)
            if enough or self._rise < options.tolerance(math.inf) or self._out_of_time():
                return False
        count = self._affordable(_TRAIN, wanted, _DRAWING)
        if self._bound is not None and count < 1.5 * known:
            return False
        train, check = self._drawn(_TRAIN, count), self._drawn(_CHECK, max(count // 4, _PILOT // 2))
        if self._bound is None:
            self._coding = Coding(self._simulator, train.targets)
        torch.default_generator.manual_seed(derive_seed(self._seed, _FIT, count))
        bound = Bound(self._coding, train, check, steps, self._out_of_time)
        self._rise = bound.score - self._bound.log_posterior(check) if self._bound else math.inf
        if self._rise > 0:
            self._bound, self._gains = bound, self._gains[:0]
        self._fits += 1
        return True

    def _judged(self, count: int) -> Mean:
        """The bound on so many held-out runs, which no choice of a fit has looked at."""
        assert self._bound is not None
        held, contrast = self._drawn(_HELD, count), self._runs[_CHECK]
        if not self._coding.scored:
            contrast = self._drawn(_CONTRAST, min(len(contrast), 2**12))
        if (done := len(self._gains)) < count:
            fresh = Runs(*(column[done:count] for column in vars(held).values()))
            self._gains = torch.cat([self._gains, self._bound.gains(fresh, contrast)])
        replicate = torch.arange(len(self._gains), device=self._gains.device) % REPLICATES
        return mean_of(self._gains, replicate)

    def estimate(self, options: Options, most_steps: float) -> Mean:
        """Fit, and judge, until the options are met. A further fit may take the `most_steps`."""
        with progress.stage("learning", "fits", len(_FITS)) as stage:
            while self._fit(options, most_steps):
                stage.done = self._fits
        count = max(self._affordable(_HELD, options.N or _FIRST_HELD, 0.5), 2 * REPLICATES)
        found = self._judged(options.N if options.N and count > options.N else count)
        while not options.N and found.stderr > options.tolerance(found.value):
            more = self._affordable(_HELD, min(2 * count, _MOST_HELD), 0.5)
            if more < 1.2 * count:
                break
            found = self._judged(count := more)
        return found

    def report(self, value: float) -> Report:
        """What is to be said of a bound."""
        question, runner = self.question, self._simulator.runner
        runs = sum(map(len, self._runs.values()))
        undefined = sum(int(some.undefined.sum()) for some in self._runs.values())
        faults = [
            f"The model gave NaN, an infinity or an invalid parameter in {undefined} of {runs} "
            "runs, and the bound counts that as an outcome. Fix the model, or narrow the prior."
        ] * bool(undefined)
        if self._past:
            faults += posterior_faults(self._past.effective_size, "The past data's posterior")
        note = (
            f"The outcomes {list(question.roles.outcomes)} have no density, so {value:.3f} nats is "
            f"only a lower bound, learned from {runs} runs. There is no upper bound: the EIG may "
            "be any amount higher."
        )
        if self._fits > 1 and self._rise > 0.1:
            note += f" The last fit raised it by {self._rise:.2f}, so it is likely to be."
        return Report(
            "learned",
            question.roles,
            compiled=False,
            bounded=False,
            faults=tuple(faults),
            notes=(note,),
            stopped=self._stopped,
            reads_design=question.reads_design,
            counts=Counter(samples=len(self._gains), evaluations=runs, undefined_samples=undefined),
            looped=runner.looped("draw"),
            obstacle=runner.obstacle * runner.looped("draw"),
        )


class Learned(Method):
    """Takes models whose outcomes can only be drawn, and gives a lower bound alone."""

    needs_density = False

    def __init__(self, task: Task, previous: Method | None = None) -> None:
        super().__init__(task, previous)
        self._learners: dict[int, _Learner] = {}

    def accept(self, which: np.ndarray, options: Options) -> None:
        (index,) = which.tolist()
        question = self.task.question(index)
        if not question.no_density:
            raise Declined("the outcomes have a density")
        sites = question.runner.survey.sites
        scorable = all(sites[name].has_density for name in question.roles.past)
        plain = options.automatic and options.engine != "compiled"
        if not (plain and scorable and question.quantity.objective == "eig"):
            raise EIGError(
                f"{question.no_density} As it is, only a lower bound on the EIG can be given, with "
                "the default method and engine, and with no past data from such a site."
            )
        if question.quantity.gradient:
            raise NoGradient(
                "A learned bound has no gradient in the design. Detach the design, or search with "
                "optimize_design."
            )
        with question.sandbox(derive_seed(self.problem.seed, 3)):
            past, budget = self.problem.past(question), self.problem.budget
            self._learners[index] = _Learner(question, past, self.task.seed, budget)

    def refine(self, which: np.ndarray, options: Options) -> Estimates:
        parts, budget, whole = [], self.problem.budget, self.problem.budget.share
        steps = math.inf if options == self.problem.options else _ROUND_STEPS / len(which)
        try:
            for place, index in enumerate(which.tolist()):
                used = min(float((budget.spent() / budget.limits).max()), whole)
                budget.share = used + (whole - used) / (len(which) - place)  # Each gets its part.
                learner = self._learners[index]
                with learner.question.sandbox(derive_seed(self.task.seed)):
                    lower = learner.estimate(options, steps)
                upper = replace(lower, value=math.inf, stderr=math.inf)
                report = learner.report(lower.value)
                parts.append(Estimates.one(index, lower, lower, upper, report, options))
        finally:
            budget.share = whole
        return Estimates.joined(parts)
