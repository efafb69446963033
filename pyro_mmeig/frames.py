"""Name designs in printed tables and in DataFrames. pandas is imported only to make one."""

import html
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Longer tables and lists are cut, as tensors are when printed.
MAX_ROWS = 12
# With the numbers beside them, this many fields of this many characters fit on a line.
_MAX_FIELDS, _MAX_WIDTH = 4, 24


def text_table(title: str, rows: Sequence[Sequence[str]]) -> str:
    """Right-aligned columns under a title; the first row is the header."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join([title, *("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)])


def html_table(title: str, rows: Sequence[Sequence[str]]) -> str:
    """The same table for Jupyter, with all text escaped."""
    lines = [
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(itertools.chain(["th"], itertools.repeat("td")), rows)
    ]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><caption>{html.escape(title)}</caption>{body}</table>"


def is_pandas(value: Any) -> bool:
    """Whether this is a DataFrame or a Series."""
    return hasattr(value, "iloc")


def is_table(value: Any) -> bool:
    """Whether this is a DataFrame."""
    return hasattr(value, "columns") and hasattr(value, "to_dict")


def is_blank(value: Any) -> bool:
    """Whether a cell is NaN, or pandas' NA or NaT."""
    if isinstance(value, (float, np.floating)):
        return math.isnan(value)
    return type(value).__name__ in ("NAType", "NaTType")


def pandas() -> Any:
    """The module, which is optional."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame() needs pandas. Run pip install pandas.") from error
    return pandas


def plain(value: Any) -> Any:
    """A tensor as a Python number or list."""
    return value.tolist() if isinstance(value, (Tensor, np.generic)) else value


def shown(value: Any, width: int = _MAX_WIDTH) -> str:
    """A value on one line of at most `width` characters."""
    if isinstance(value, Tensor):
        value = value.detach().to("cpu", torch.float64 if value.is_floating_point() else None)
    value = value.to_numpy() if is_pandas(value) else value
    if isinstance(value, Mapping):
        filled = {name: part for name, part in value.items() if not is_blank(part)}
        text = ", ".join(f"{name}={shown(part, width)}" for name, part in filled.items())
    elif isinstance(value, (Tensor, np.ndarray)) and value.ndim:
        form: Any = {"float_kind": "{:.5g}".format}
        text = np.array2string(np.asarray(value), threshold=32, formatter=form)
    else:
        value = plain(value)
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
    text = " ".join(text.split())
    return text if len(text) <= width else text[: width - 3] + "..."


def some(texts: Sequence[Any], most: int = 6) -> str:
    """The first few, and how many more there are."""
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(map(str, texts[:most])) + rest


@dataclass(frozen=True, eq=False)
class Rows:
    """Some designs as the user knows them.

    Attributes:
        designs: Dicts, words or tensors.
        table: The DataFrame or Series that they came from.
        read: The fields that the model reads, if it was seen to leave others alone.
        places: Their positions in `table`, unless they are all of it in its order.
    """

    designs: Any
    table: Any = None
    read: Collection[str] | None = None
    places: Sequence[int] | None = None

    def __len__(self) -> int:
        return len(self.designs)

    def _place(self, index: int) -> int:
        return int(index if self.places is None else self.places[index])

    def take(self, indices: Sequence[int]) -> "Rows":
        """Those at some positions."""
        designs = [self.designs[index] for index in indices]
        return replace(self, designs=designs, places=[*map(self._place, indices)])

    def label(self, index: int) -> Any:
        """A design's entry in the table's index, or else its position."""
        place = self._place(index)
        label = place if self.table is None else self.table.index[place]
        return tuple(map(plain, label)) if isinstance(label, tuple) else plain(label)

    def name(self, *indices: int) -> str:
        """Some designs, for a message."""
        noun = "design" if self.table is None else "row"
        names = [
            f"iloc[{self._place(i)}]" if is_blank(label := self.label(i)) else repr(label)
            for i in indices
        ]
        return f"{noun}{'s' * (len(indices) > 1)} {some(names)}"

    def fields(self) -> list[str]:
        """The few fields that best tell the designs apart, in their own order."""
        sample = self.designs[:: -(-len(self) // 256) or 1] if len(self) else []
        named = [design for design in sample if isinstance(design, Mapping)]
        if not named:  # A word or a column's number names itself, and a tensor's place does.
            return ["value"] * (self.table is not None or any(isinstance(d, str) for d in sample))
        values = {
            name: {shown(design.get(name)) for design in named}
            for name in dict.fromkeys(name for design in named for name in design)
        }
        varying = [name for name in values if len(values[name]) > 1] or list(values)
        best = sorted(varying, key=lambda name: self.read is not None and name not in self.read)
        return [name for name in varying if name in best[:_MAX_FIELDS]]

    def printed(self, count: int, shape: Sequence[int] = ()) -> list[list[str]]:
        """A header, and for each of the first designs in a batch the cells that name it."""
        fields, table = self.fields(), self.table
        rows = [["design" if table is None else shown(table.index.name or "row"), *fields]]
        for index in range(count):
            design, label = self.designs[index], self.label(index)
            if len(shape) > 1:
                label = ",".join(map(str, np.unravel_index(index, shape)))
            named = design if isinstance(design, Mapping) else {"value": design}
            rows.append([shown(label), *(shown(named.get(field, "")) for field in fields)])
        return rows

    def caption(self, index: int, fields: Sequence[str], width: int = 60) -> str:
        """One design in a few words, by its label if that is a word and by some `fields`."""
        design, label = self.designs[index], self.label(index)
        start = f"{label}: " * (not isinstance(label, int))
        if isinstance(design, Mapping):
            design = {name: design[name] for name in fields if name in design}
            while len(design) > 1 and len(start + shown(design, width + 1)) > width:
                design.popitem()
        return shown(start + shown(design, width), width)

    def frame(self, columns: Mapping[str, Any], shape: Sequence[int] = ()) -> Any:
        """A DataFrame of the designs' fields and then `columns`, under the table's index.

        A field that has the name of one of the columns gets the suffix `_design`. A batch whose
        `shape` has several dimensions gets an index with a level for each.
        """
        pd, table = pandas(), self.table
        if table is None:
            rows = (d if isinstance(d, Mapping) else {"design": d} for d in self.designs)
            frame = pd.DataFrame([{name: plain(v) for name, v in row.items()} for row in rows])
            places = [*map(self._place, range(len(self)))]
            grid = len(shape) > 1
            frame.index = (
                pd.MultiIndex.from_arrays(np.unravel_index(places, shape)) if grid else places
            )
        else:
            frame = table if self.places is None else table.iloc[list(self.places)]
            frame = frame.copy() if is_table(frame) else frame.to_frame(frame.name or "design")
        for name, values in columns.items():
            free = name
            while free in frame.columns:
                free += "_design"
            frame = frame.rename(columns={name: free})
            frame[name] = values
        return frame
