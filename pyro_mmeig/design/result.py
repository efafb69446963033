"""The outcome of a design search."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from pyro_mmeig.results import EIGEstimate, html_table, text_table


@dataclass(frozen=True, eq=False)
class DesignStep:
    """One stage of a search.

    Attributes:
        stage: What was done, such as `"race"`, `"ascent"`, `"add"` or `"exchange"`.
        designs: The designs [count, *design shape] that were scored.
        eig: Their estimates [count] at that stage, rough and inflated by selection.
        stderr: The standard errors [count].
    """

    stage: str
    designs: Tensor
    eig: Tensor
    stderr: Tensor


@dataclass(frozen=True, repr=False, eq=False)
class DesignResult:
    """The design that a search chose.

    Attributes:
        design: The design, as the model takes it.
        estimate: Its EIG with bounds and diagnostics, from samples that took no part in the choice.
        history: The stages of the search.
        index: Its position among the candidates, or the chosen rows of the pool; otherwise None.
        tied: The positions of the other candidates that cannot be told from it.
    """

    design: Tensor
    estimate: EIGEstimate
    history: Sequence[DesignStep]
    index: int | list[int] | None = None
    tied: Sequence[int] = ()
    _exact: Tensor | None = None  # The design before it was rounded to the dtype of results.

    @property
    def eig(self) -> Tensor:
        """The design's EIG in nats."""
        return self.estimate.value

    @property
    def stderr(self) -> Tensor:
        """The standard error of `eig`."""
        return self.estimate.stderr

    @property
    def reliable(self) -> bool:
        """Whether the bounds on `eig` are close."""
        return bool(self.estimate.reliable)

    def _table(self) -> tuple[str, list[list[str]]]:
        design = np.array2string(self.design.detach().cpu().numpy(), precision=4, threshold=32)
        rows = [
            ["design", " ".join(design.split())],
            ["EIG", f"{self.eig:.3f} ± {self.stderr:.3f} nats"],
            ["reliable", "yes" if self.reliable else "no"],
        ]
        rows += [] if self.index is None else [["index", str(self.index)]]
        return "DesignResult", rows + ([["tied with", str(list(self.tied))]] if self.tied else [])

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())
