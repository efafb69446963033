"""Find the cells and headers that a model cannot read, or reads otherwise than they were meant."""

import difflib
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from torch import Tensor

from pyro_mmeig.errors import EIGError, NoField, add_to_warning
from pyro_mmeig.frames import Rows, is_blank, is_table, some
from pyro_mmeig.model.fields import Arguments, mistook_dict
from pyro_mmeig.model.layouts import Spelling
from pyro_mmeig.model.sites import Model
from pyro_mmeig.model.trials import Trials
from pyro_mmeig.runtime.restarts import Refused

# Words that are tried in other spellings, in one table. Each costs a few runs of the model.
_TRIED_WORDS = 24
# A word that no model knows, which shows what a model does by default.
_NONSENSE = "\N{REPLACEMENT CHARACTER}"
_FLAGS = {"yes": True, "y": True, "true": True, "no": False, "n": False, "false": False}
# A number as spreadsheets write it, with any separators and a short unit or currency.
_NUMBER = re.compile(r"[^\w\s.,+\-−]?\s*([-+−]?[\d.,'\s]*\d(?:e[-+]?\d+)?)\.?\s*\D{0,4}", re.I)


def _tidy(text: str) -> str:
    """Without odd spaces, invisible marks and wide letters."""
    return " ".join(re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFKC", text)).split())


def _folded(text: str) -> str:
    """The same for words that differ only in case or spaces."""
    return _tidy(text).casefold().replace(" ", "")


def _number(text: str) -> float | None:
    """Roughly the number in some text. It serves to test a guess, never as a value."""
    found = _NUMBER.fullmatch(_tidy(text))
    digits = re.sub(r"['\s]", "", found[1]).replace("−", "-").replace(",", ".") if found else ""
    try:
        number = float(digits.replace(".", "", digits.count(".") - 1))
    except ValueError:
        return None
    return int(number) if number.is_integer() else number


def _respellings(word: str) -> list[Any]:
    """What a word may have been meant as."""
    tidy = _tidy(word).rstrip(".")
    others = [_number(word), _FLAGS.get(tidy.lower()), tidy, tidy.lower(), tidy.capitalize()]
    return [other for other in dict.fromkeys([*others, tidy.upper()]) if other not in (None, word)]


def _column(rows: Rows, name: str | None) -> dict[int, Any]:
    """A field's cells by position. A design that is one word is its own field, None."""
    if name is None:
        return {i: item for i, item in enumerate(rows.designs) if isinstance(item, str)}
    dicts = ((i, item) for i, item in enumerate(rows.designs) if isinstance(item, Mapping))
    return {i: item[name] for i, item in dicts if name in item}


def _with(item: Any, name: str | None, value: Any) -> Any:
    return value if name is None else {**item, name: value}


def _subject(rows: Rows, name: str | None) -> str:
    noun = "column" if is_table(rows.table) else "field"
    return "the list of designs" if name is None else f"the {noun} {name!r}"


def _read(trials: Trials, item: Any) -> list[str | None]:
    """Those of a design's fields that the model is given."""
    if not isinstance(item, Mapping):
        return [None] * isinstance(item, str)
    fields = trials.reading.fields
    return [name for name in item if fields is None or name in fields]


def no_column(name: str, rows: Rows, index: int = 0) -> str:
    """What to say after "asks for", about a field that a design lacks."""
    item = rows.designs[index]
    names = list(item) if isinstance(item, Mapping) else []
    index_names = [] if rows.table is None else rows.table.index.names
    cells = [*item.values()] if names else []
    cells += [c for d in rows.designs[:8] if isinstance(d, Mapping) for c in d.values()]
    cells += [] if rows.table is None else rows.table.index[:8].tolist()
    joined = [mark for mark in ";\t|, " for other in names if name in re.split(f'[{mark}"]', other)]
    near = [other for other in names if _folded(other).strip("#\"'ï»¿") == _folded(name)]
    if name in index_names:
        cause = "It is the table's index: use reset_index()."
    elif near:
        spaced = ", or read the file with skipinitialspace=True" * near[0].startswith(" ")
        cause = f"Rename {near[0]!r}{spaced}."
    elif joined:
        cause = f"The header was not split: read the file with sep={joined[0]!r}."
    elif any(name in re.split(r"\W+", str(cell)) for cell in cells):
        cause = "That name stands in a row, so lines come before the header: read with skiprows=."
    elif close := difflib.get_close_matches(name, names, 1):
        cause = f"Is it {close[0]!r}? Rename that."
    else:
        cause = "Add it, or check the file's header row, sep= and encoding=."
    owner = "the table" if is_table(rows.table) else rows.name(index)
    return f"{_subject(rows, name)}, but {owner} has only {some([*map(repr, names)], 8)}. {cause}"


def _shifted(rows: Rows) -> str:
    """A sentence if a table looks as it does when each line has one separator too many."""
    table = rows.table
    if not is_table(table) or any(table.index.names) or not table.iloc[:, -1].isna().all():
        return ""
    if table.index.tolist() == list(range(len(table))):
        return ""
    return (
        f" The last column, {table.columns[-1]!r}, is blank and the index has no name. If the "
        "file's lines end in a separator, all columns have moved left: read with index_col=False."
    )


def blank_cells(rows: Rows, name: str | None) -> str | None:
    """What to say after "needs", if a field is blank in some designs."""
    blank = [i for i, cell in _column(rows, name).items() if is_blank(cell)]
    if not blank:
        return None
    empty = [i for i in blank if all(map(is_blank, rows.designs[i].values()))]
    remedy = (
        f"Nothing at all is in {rows.name(*empty)}: use dropna(how='all')."
        if empty
        else "Fill that in, or drop any row that is a note or a total. pandas reads 'NA' and "
        "'None' as blank unless keep_default_na=False."
    )
    where = f"{_subject(rows, name)}, which is blank or NaN in {rows.name(*blank)}."
    return f"{where}{_shifted(rows) or ' ' + remedy}"


def text_cells(rows: Rows, name: str | None) -> str:
    """What to say after "needs numbers in", about a field that holds text."""
    words = {i: cell for i, cell in _column(rows, name).items() if isinstance(cell, str)}
    odd = [i for i, word in words.items() if not re.fullmatch(r"\s*[-+]?\d*\.?\d+\s*", word)]
    place = next((i for i in odd if _number(words[i]) is None), (odd or list(words))[0])
    word = words[place]
    if word == name:
        cause = "The header is repeated there: drop that row."
    elif _number(word) is None:
        cause = "Mend or drop that row, or name such marks in na_values=."
    elif re.fullmatch(r"\s*[-+]?[\d.,'\s]+(e[-+]?\d+)?", word, re.I) and odd:
        cause = "Read the file with decimal=',' for decimal commas, or with thousands=."
    elif not odd and any("." in each for each in words.values()):
        cause = (
            "It has decimal points: leave out decimal=',', or convert it with pandas.to_numeric."
        )
    else:
        cause = "Strip any unit or sign, and convert it with pandas.to_numeric."
    return f"{_subject(rows, name)}, which holds text: {word!r} in {rows.name(place)}. {cause}"


def _explain(trials: Trials, rows: Rows, index: int) -> str | None:
    """Why the model fails on a design, if the design is to blame."""
    item, error = rows.designs[index], trials.failed[index]
    fields = _read(trials, item)
    if isinstance(error, Refused):
        used = (name for name in fields if name and f"[{name!r}]" in str(error))
        blank = next((blank_cells(rows, name) for name in used if is_blank(item[name])), None)
        return f"The model needs {blank}" if blank else f"In {rows.name(index)}, {error}"
    asked = error.args[0] if isinstance(error, (KeyError, NoField)) and error.args else None
    if (isinstance(error, NoField) and hasattr(Tensor, str(asked))) or mistook_dict(error):
        return (
            f"The model takes its design for a tensor ({error!r}), but it has the fields "
            f"{some([*map(repr, item)])}. Read those by name or pass plain numbers, and bind other "
            "arguments with functools.partial."
        )
    if isinstance(asked, str) and asked in trials.read and asked not in item:
        return f"The model asks for {no_column(asked, rows, index)}"
    cells = {name: item if name is None else item[name] for name in fields}
    words = {name: cell for name, cell in cells.items() if isinstance(cell, str)}
    # A stray word turns a whole column of numbers into text.
    numeric = [
        n for n in words if any(_number(str(c)) is not None for c in _column(rows, n).values())
    ]
    for group in [[name] for name in numeric] + [numeric] * (len(numeric) > 1):
        mended = item
        for name in group:
            mended = _with(mended, name, _number(words[name]) or 1)
        if not trials.attempt(mended, index).error:
            return f"The model needs numbers in {text_cells(rows, group[0])}{_shifted(rows)}"
    for name, word in words.items():
        for other in _respellings(word):
            if not trials.attempt(_with(item, name, other), index).error:
                return (
                    f"The model fails on {word!r} in {_subject(rows, name)} of {rows.name(index)}, "
                    f"but takes {other!r}. Mend the spelling."
                )
    unknown = [name for name, word in words.items() if word == asked]
    if rows.table is not None and (unknown or _shifted(rows)):
        where = f"{_subject(rows, unknown[0])} of " if unknown else ""
        remedy = _shifted(rows) or " Mend or drop that row, or teach the model the word."
        return f"The model fails with {error!r} in {where}{rows.name(index)}.{remedy}"
    if rows.table is not None and numeric and isinstance(error, (TypeError, AttributeError)):
        return (
            f"The model fails with {error!r}. It may need numbers in {text_cells(rows, numeric[0])}"
        )
    return None


def _whole_again(trials: Trials, rows: Rows, index: int) -> list[Any] | None:
    """The designs with whole floats as integers, if that is what the model failed for.

    pandas turns integers into floats in a row of mixed numbers, and in a column with a blank.
    """
    item = rows.designs[index]

    def is_whole(name: str) -> bool:
        cells = [cell for cell in _column(rows, name).values() if not is_blank(cell)]
        return all(isinstance(cell, float) and cell.is_integer() for cell in cells)

    def whole(design: Any, names: Collection[str]) -> Any:
        return design | {
            n: int(design[n]) for n in names if n in design and not is_blank(design[n])
        }

    names = [n for n in _read(trials, item) if n and not is_blank(item[n]) and is_whole(n)]
    for group in [[name] for name in names] + [names] * (len(names) > 1):
        if not trials.attempt(whole(item, group), index).error:
            return [whole(d, group) if isinstance(d, dict) else d for d in rows.designs]
    return None


def check_arguments(model: Model, rows: Rows) -> None:
    """Refuse designs that lack a keyword argument, or that hold it under nearly its name."""
    signature = Arguments.of(model)
    for index in {tuple(d): i for i, d in enumerate(rows.designs) if isinstance(d, dict)}.values():
        item = rows.designs[index]
        others = [*item, *(() if rows.table is None else rows.table.index.names)]
        spare = {
            _folded(re.sub(r"[(\[].*", "", str(name)))  # Without a unit in brackets.
            for name in others
            if name not in signature.defaults or name not in item
        }
        for name, default in signature.defaults.items():
            close = _folded(name) in spare and default is not None
            if name not in item and (close or name in signature.required):
                raise EIGError(f"The model's arguments ask for {no_column(name, rows, index)}")


def accepted(model: Model, rows: Rows, first: Spelling) -> tuple[Trials, Spelling]:
    """The trials of a model on some designs, and the spelling that they chose.

    A failure that the designs do not explain is left for the estimator to meet.
    """
    trials = Trials(model, rows.designs)
    if trials.reading.keywords:
        check_arguments(model, rows)
    spelling = trials.spelling(first)
    if spelling is Spelling.NONE and len(rows) > 1:  # Only a few designs have been tried.
        for name in _read(trials, rows.designs[0]):
            blank = (i for i, cell in _column(rows, name).items() if is_blank(cell))
            all(map(trials.takes, itertools.islice(blank, _TRIED_WORDS)))
    for index, error in trials.failed.items():
        if items := _whole_again(trials, rows, index):
            return accepted(model, Rows(items, rows.table), first)
        if reason := _explain(trials, rows, index):
            raise EIGError(reason) from (error if isinstance(error, Exception) else None)
    return trials, spelling


def _doubts(trials: Trials, rows: Rows, name: str | None) -> Iterator[str]:
    """Sentences about the words in one field."""
    places: dict[str, list[int]] = {}
    for index, cell in _column(rows, name).items():
        if isinstance(cell, str):
            places.setdefault(cell, []).append(index)
    groups: dict[str, list[str]] = {}
    for word in places:
        groups.setdefault(_folded(word), []).append(word)
    for twins in groups.values():
        if len(twins) > 1:
            each = " and ".join(f"{word!r} in {rows.name(*places[word])}" for word in twins[:3])
            yield f"In {_subject(rows, name)}, {each} differ only in case or spaces."
    single = [twins[0] for twins in groups.values() if len(twins) == 1]
    for word in sorted(single, key=lambda word: word == word.strip())[:_TRIED_WORDS]:
        index = places[word][0]
        item, others = rows.designs[index], _respellings(word)
        default = trials.attempt(_with(item, name, _NONSENSE))
        if default.error or not trials.attempt(item).like(default):
            continue
        for other in others:
            run = trials.attempt(_with(item, name, other))
            if not run.error and not run.like(default):
                yield (
                    f"The model takes {word!r}, in {_subject(rows, name)} of "
                    f"{rows.name(*places[word])}, as it takes any text, but knows {other!r}."
                )
                break


def check_text(model: Model, rows: Rows) -> None:
    """Warn of words that look mistyped, in the fields that the model reads."""
    names = dict.fromkeys(
        name
        for item in rows.designs
        for name, cell in (item.items() if isinstance(item, Mapping) else [(None, item)])
        if isinstance(cell, str) and (rows.read is None or name is None or name in rows.read)
    )
    doubts = []
    if names:
        trials = Trials(model, rows.designs)
        doubts = [doubt for name in names for doubt in _doubts(trials, rows, name)]
    if doubts:
        more = f" There are {len(doubts) - 3} more such cases." * (len(doubts) > 3)
        add_to_warning(
            f"{' '.join(doubts[:3])}{more} Each was used as it stands: mend any that is a slip."
        )
    elif (shifted := _shifted(rows)) and rows.table.index.dtype.kind != "i":
        add_to_warning(f"{shifted.strip()} If the table is right, name its index with rename_axis.")
