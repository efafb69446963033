"""Limits on the time and on the runs of the model that one call may take."""

import math
import time
from typing import Any

import numpy as np

from pyro_mmeig.errors import Exhausted


class Budget:
    """What a call has spent, as an array of seconds and runs.

    Work is sized before it starts and never cut short or discarded because it was slow, so a
    deadline cannot favour the samples that are quick to estimate.

    Attributes:
        start: When the call began, by `time.perf_counter`.
        share: The part of the limits that the present stage may use.
        binding: Whether a limit has made any work stop early.
        note: What to say then, if the caller did not set the limit. Compiling is then free.
        pace: What a nominal second last cost, which is a new run's first guess.
        compiling: The seconds that this process has spent compiling its loops.
    """

    compiling = 0.0

    def __init__(self, seconds: float | None = None, runs: int | None = None) -> None:
        self.start, self.runs, self.share, self.binding = time.perf_counter(), 0, 1.0, False
        self.pace, self.note, self._compiled = np.array([1.0, 0.0]), "", Budget.compiling
        self.limits = np.array([seconds or math.inf, runs or math.inf])

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker's copy has no limits. The caller counts what it sends."""
        return Budget, ()

    @property
    def limited(self) -> bool:
        """Whether there is any limit."""
        return bool(self.limits.min() < math.inf)

    def stops(self) -> bool:
        """Whether the present stage has used up its part, which is then noted."""
        over = self.limited and bool((self.spent() >= self.share * self.limits).any())
        self.binding |= over
        return over

    def spent(self) -> np.ndarray:
        """Seconds and runs so far."""
        free = Budget.compiling - self._compiled if self.note else 0.0
        return np.array([time.perf_counter() - self.start - free, self.runs])

    def affords(self, cost: np.ndarray) -> float:
        """How many times a cost fits in what is left."""
        left = (self.share * self.limits - self.spent()).clip(0)
        return float((left[cost > 0] / cost[cost > 0]).min(initial=math.inf))

    def refuses(self, cost: np.ndarray) -> bool:
        """Whether there is too little left for some work, which is then noted."""
        refused = self.limited and self.affords(cost) < 1
        self.binding |= refused
        return refused

    def charge(self, runs: int) -> None:
        """Count runs that are about to be made."""
        if self.runs + runs > self.limits[1]:
            self.binding = True
            raise Exhausted(
                f"max_evaluations={self.limits[1]:.0f} is too few for a first estimate of this "
                f"model: {self.runs} runs were made, and {runs} more were needed next. Raise it."
            )
        self.runs += runs
