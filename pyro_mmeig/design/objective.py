"""What a search is after, and what it may spend."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyro_mmeig.errors import EIGError
from pyro_mmeig.estimation.question import OBJECTIVES
from pyro_mmeig.frames import Rows, shown
from pyro_mmeig.model import cells
from pyro_mmeig.model.structured import Designs

Cost = Callable[[Any], Any] | str

# Float32 designs and sums of prices carry rounding, which must not break a budget that they meet.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Objective:
    """See `best_design` for what each field means; `name` is its `objective`."""

    cost: Cost | None = None
    budget: float | None = None
    per_cost: bool = False
    name: str = "eig"

    def __post_init__(self) -> None:
        if self.name not in OBJECTIVES:
            raise EIGError(f"objective must be one of {list(OBJECTIVES)}, got {self.name!r}.")
        if self.cost is None and (self.budget is not None or self.per_cost):
            raise EIGError(
                "budget and per_cost need cost=, a function of a design or a column's name."
            )
        if self.cost is not None and not callable(self.cost) and not isinstance(self.cost, str):
            raise EIGError(
                f"cost must be a function of one design or a column's name, got {shown(self.cost)}."
            )
        if self.budget is not None:
            object.__setattr__(self, "budget", _number(self.budget, "budget must be"))

    def price(self, design: Any) -> float:
        """The cost of one design in the user's form."""
        if self.cost is None:
            return 0.0
        if isinstance(self.cost, str):
            return float(self.column(self.cost, Rows([design]))[0])
        price = _number(self.cost(design), f"At the design {design!r}, cost must return")
        if self.per_cost and price <= 0:
            raise EIGError(f"per_cost needs positive costs, but {design!r} costs {price:g}.")
        return price

    def column(self, name: str, rows: Rows) -> np.ndarray:
        """The prices in one field of some designs."""
        if not all(isinstance(design, Mapping) for design in rows.designs):
            raise EIGError(f"cost={name!r} needs designs with named fields. Pass a function.")
        for index, design in enumerate(rows.designs):
            if name not in design:
                raise EIGError(f"cost names {cells.no_column(name, rows, index)}")
        if blank := cells.blank_cells(rows, name):
            raise EIGError(f"cost needs {blank}")
        values = [design[name] for design in rows.designs]
        if any(isinstance(value, str) for value in values):
            raise EIGError(f"cost needs numbers in {cells.text_cells(rows, name)}")
        prices = np.array([_number(value, f"Each {name!r} must be") for value in values])
        if self.per_cost and (prices <= 0).any():
            free = rows.name(*np.flatnonzero(prices <= 0))
            raise EIGError(f"per_cost needs positive costs, but {name!r} is not so in {free}.")
        return prices

    def prices(self, designs: Designs) -> np.ndarray | None:
        """The cost of each design, if there is such a thing."""
        if self.cost is None:
            return None
        if isinstance(self.cost, str):
            return self.column(self.cost, designs.rows())
        return np.array([self.price(designs.given(index)) for index in range(len(designs))])

    @property
    def limit(self) -> float:
        """The highest price that is within the budget."""
        return math.inf if self.budget is None else self.budget + _ROUNDING * abs(self.budget)

    def affords(self, prices: Any) -> Any:
        """Which prices are within the budget."""
        return (prices <= self.limit) & (prices < math.inf)

    def refusal(self, cheapest: float) -> EIGError:
        """The error for a search with nothing to choose from."""
        return EIGError(
            f"No design is within budget={self.budget}: the cheapest that was tried costs "
            f"{cheapest:g}. Raise the budget, or allow cheaper designs."
        )


def _number(value: Any, subject: str) -> float:
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if math.isnan(number):
        raise EIGError(f"{subject} one number, got {value!r}.")
    return number
