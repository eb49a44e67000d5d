"""What a row of the options table holds, and how each kind of value is checked."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from enum import Enum, auto
from inspect import Parameter
from numbers import Real
from typing import Any

from sae_bridge.errors import InputError, check_choice, listing

REQUIRED = Parameter.empty


class Role(Enum):
    """What run.json may do with an option."""

    SETTING = auto()  # stored and replayed, but never a table
    AREAS = auto()  # a table by area: stored and replayed
    MICRODATA = auto()  # only a file's name, or the call that read it, is stored
    RUNNING = auto()  # changes no number, and may write or connect: neither stored nor replayed


class Kind:
    """A value that the function itself checks. Subclasses check their own."""

    metavar = "TEXT"
    #: Whether a value may hold a comma, so that several need a flag each.
    holds_commas = False

    def check(self, keyword: str, value: Any) -> Any:
        """The value in its plain form, or an `InputError`."""
        return value

    def parse(self, text: str) -> Any:
        """The value of a flag's text. Text that is none is passed on, for `check` to refuse."""
        return text


class Data(Kind):
    """A table, a path, or what was read from one."""

    metavar = "FILE"
    holds_commas = True

    def check(self, keyword: str, value: Any) -> Any:
        return as_pandas(value, keyword)


class Graph(Data):
    """Who borders whom. A dict of lists gives each area's neighbours, unless it is a table of pairs."""

    def check(self, keyword: str, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return as_pandas(value, keyword)
        # Columns have headings that are no areas.
        columns = 1 < len(value) <= 3 and all(map(is_collection, value.values()))
        cells = {str(cell) for own in value.values() for cell in own} if columns else set()
        return as_pandas(value, keyword) if cells and cells.isdisjoint(map(str, value)) else value


@dataclass(frozen=True)
class Text(Kind):
    what: str = "text"

    def check(self, keyword: str, value: Any) -> Any:
        if not isinstance(value, str):
            raise InputError(f"{keyword}= takes {self.what}, in quotes, not a {type(value).__name__}.")
        return value


@dataclass(frozen=True)
class Column(Text):
    what: str = "the name of a column"
    metavar = "COLUMN"


@dataclass(frozen=True)
class ExpressionText(Text):
    what: str = "the name of a column, or an expression"
    holds_commas = True


class Truth(Kind):
    def check(self, keyword: str, value: Any) -> bool:
        if value is not None and not (isinstance(value, Real) and value in (0, 1)):
            raise InputError(f"{keyword}={value!r} must be True or False.")
        return bool(value)


@dataclass(frozen=True)
class Choice(Kind):
    choices: Collection[str]
    metavar = "NAME"

    def check(self, keyword: str, value: Any) -> str:
        check_choice(keyword, value, self.choices)
        return value


class NumberOrText(Kind):
    """Such as an indicator, which is a name or an age."""

    def parse(self, text: str) -> Any:
        try:
            return int(text)
        except ValueError:
            try:
                number = float(text)
            except ValueError:
                return text
        return int(number) if number.is_integer() else number


@dataclass(frozen=True)
class Number(NumberOrText):
    """A finite number within limits, which `strict` leaves out. `rule` words the refusal, after "must"."""

    least: float = -math.inf
    most: float = math.inf
    _: KW_ONLY
    strict: bool = False
    whole: bool = False
    rule: str = ""
    metavar = "NUMBER"

    def check(self, keyword: str, value: Any) -> Any:
        if isinstance(value, Real) and not isinstance(value, bool):
            number: Any = value if isinstance(value, int) else float(value)
            inside = self.least < number < self.most if self.strict else self.least <= number <= self.most
            if inside and abs(number) != math.inf and not (self.whole and number % 1):
                return int(number) if self.whole else number
        raise InputError(f"{keyword}={value!r} must {self.rule or self._rule()}.")

    def _rule(self) -> str:
        low, high = (f"{limit:,}" if math.isfinite(limit) else "" for limit in (self.least, self.most))
        if low and high:
            span = f" between {low} and {high}" if self.strict else f" from {low} to {high}"
        else:
            span = (f" above {low}" if self.strict else f" of at least {low}") if low else ""
        return f"be a {'whole ' if self.whole else ''}number{span}"


@dataclass(frozen=True)
class Option:
    """One keyword of a public function, and the flag of the same name.

    `words` are values that stand beside those of the `kind`, by their spelling on the command line. None is
    always allowed where it is the default. With `several`, a list of values is allowed too. An option
    without `help` has no flag. `doc` describes it in Python's help, where `help` is lacking or does not fit.
    """

    kind: Kind
    default: Any = None
    help: str = ""
    _: KW_ONLY
    role: Role = Role.SETTING
    words: Mapping[str, Any] = field(default_factory=dict)
    several: bool = False
    metavar: str = ""
    doc: str = ""

    def but(self, **changes: Any) -> "Option":
        """The row as another function takes it."""
        return replace(self, **changes)

    def without_flag(self) -> "Option":
        return self.but(help="", doc=self.doc or _as_keywords(self.help))

    def described(self) -> str:
        """For a docstring. A flag that `help` mentions becomes its keyword."""
        text = self.doc or _as_keywords(self.help)
        if isinstance(self.kind, Choice):
            text += f" One of {', '.join(map(repr, self.kind.choices))}."
        return text

    def check(self, keyword: str, value: Any) -> Any:
        """The value with Python's numbers for NumPy's and a list for a collection, or an `InputError`."""
        if value is None and self.default is None:
            return value
        if isinstance(self.kind, Data):
            pair = self.several and type(value) in (list, tuple)
            return [self.kind.check(keyword, v) for v in value] if pair else self.kind.check(keyword, value)
        if self.several and is_collection(value):
            return [self._check_one(keyword, item) for item in value]
        return self._check_one(keyword, value)

    def parse(self, text: str) -> Any:
        return self.words[text.casefold()] if text.casefold() in self.words else self.kind.parse(text)

    def _check_one(self, keyword: str, value: Any) -> Any:
        value = as_pandas(value, keyword) if self.role is Role.AREAS else plain(value)
        if any(type(value) is type(word) and value == word for word in self.words.values()):
            return value
        return self.kind.check(keyword, value)


def _as_keywords(text: str) -> str:
    return re.sub(r"--([a-z-]+)", lambda flag: f"`{flag[1].replace('-', '_')}`", text)


def table_of_areas(help: str = "", default: Any = None, **more: Any) -> Option:
    return Option(Data(), default, help, role=Role.AREAS, **more)


def microdata(help: str = "", default: Any = REQUIRED, **more: Any) -> Option:
    return Option(Data(), default, help, role=Role.MICRODATA, **more)


def as_pandas(value: Any, what: str) -> Any:
    """A table of Polars or Arrow, or a dict of columns, as a DataFrame. Anything else stays as it is."""
    if value is None or isinstance(value, str):
        return value
    import pandas as pd

    if isinstance(value, Mapping) and value and all(map(is_collection, value.values())):
        columns = {name: as_pandas(cells, what) for name, cells in value.items()}
        if len(lengths := {len(cells) for cells in columns.values()}) > 1:
            raise InputError(f"The columns of {what} differ in length: {listing(sorted(lengths))}.")
        return pd.DataFrame(columns)
    if type(value).__name__ == "LazyFrame":
        value = value.collect()
    if isinstance(value, pd.DataFrame | pd.Series) or not hasattr(value, "__arrow_c_stream__"):
        return value
    import pyarrow as pa

    cells = pa.chunked_array(value)
    return (pa.table(cells) if pa.types.is_struct(cells.type) else cells).to_pandas(date_as_object=False)


def is_collection(value: Any) -> bool:
    return (
        isinstance(value, Iterable)
        and not isinstance(value, str | bytes | Mapping)
        and getattr(value, "ndim", 1) > 0
    )


def several(value: Any) -> list[Any]:
    """One value or a collection of them, as a list."""
    return list(value) if is_collection(value) else [value]


def plain(value: Any) -> Any:
    """NumPy's numbers as Python's, and collections as lists. A DataFrame stays, for its kind to refuse."""
    if getattr(value, "ndim", None) == 0:
        return value.item()
    return (
        [plain(item) for item in value] if is_collection(value) and not hasattr(value, "columns") else value
    )
