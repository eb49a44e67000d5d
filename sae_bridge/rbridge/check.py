"""One run of one R script: what it is given, and what it must reproduce."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sae_bridge.rbridge.tolerances import Tolerance
from sae_bridge.result import AreaResult

NO_PACKAGE = "No R package has this."


@dataclass(frozen=True, eq=False)
class Claim:
    """A published number, or a column of them, that the script must `report` under the same name.

    `labels` name the areas or terms. R's values are matched to them by name where they have names,
    and otherwise by position.
    """

    quantity: str
    values: ArrayLike
    tolerance: Tolerance
    labels: Iterable[object] | None = None

    def rows(self) -> pd.DataFrame:
        """One row a value."""
        values = pd.Series(np.ravel(self.values)).astype("Float64").to_numpy(float, na_value=np.nan)
        unlabelled = [""] if len(values) == 1 else range(1, len(values) + 1)
        return pd.DataFrame(
            {
                "quantity": self.quantity,
                "where": [str(label) for label in (unlabelled if self.labels is None else self.labels)],
                "python": values,
                "relative": float(self.tolerance.relative),
                "absolute": float(self.tolerance.absolute),
            }
        )


@dataclass(frozen=True)
class Headline:
    """The numbers that a reader takes from a result. Unless R compares them all, the verdict opens with that.

    `what` is a plural, such as "estimates by area", and `count` is how many the result has.
    `quantity` names their claim, if they have one.
    """

    what: str
    count: int
    quantity: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Check:
    """`script` starts from `tables` and `options`, and must reproduce the `claims`.

    It is named without its folder, so no two R files of the package may share a name.
    An option is a number, truth value or text, or a sequence of one of those; None is R's NULL.
    `unchecked` says what the result holds that no claim covers, and why.
    `name` tells apart the checks of a result that has several.
    """

    script: str = "unchecked.R"
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    claims: Sequence[Claim] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    unchecked: Sequence[str] = ()
    headlines: Sequence[Headline] = ()
    name: str = ""


def column_claims(
    table: pd.DataFrame, by: str | Sequence[str], tolerances: Mapping[str, Tolerance], prefix: str = ""
) -> list[Claim]:
    """A claim for each named column, labelled by the columns `by`."""
    labels = row_labels(table, [by] if isinstance(by, str) else by)
    return [Claim(prefix + name, table[name], tolerance, labels) for name, tolerance in tolerances.items()]


def estimates_by_area(table: pd.DataFrame, method: str = "", quantity: str = "estimate") -> Headline:
    """The headline of a table by area, or of its rows by one method."""
    rows = table[table["method"] == method] if method else table
    return Headline(f"{method} estimates by area".lstrip(), rows["estimate"].count(), quantity)


def area_tables(
    areas: pd.DataFrame, covariates: pd.DataFrame | None, neighbours: Any
) -> dict[str, pd.DataFrame]:
    """What is known of the areas apart from the sample. Links are pairs of row numbers."""
    found = {"areas": areas.astype({"area": object})}
    if covariates is not None:
        found["covariates"] = covariates
    if neighbours is not None:
        found["links"] = pd.DataFrame(np.transpose(neighbours.nonzero()) + 1, columns=["from", "to"])
    return found


def key_columns(result: AreaResult, *but: str) -> list[str]:
    """The columns that tell apart the rows of its table, but for those that are fixed in one check."""
    columns = dict.fromkeys(["area", "indicator", "group", *result.about().splits])
    return [name for name in columns if name in result.table and name not in but]


def row_labels(table: pd.DataFrame, by: Sequence[str]) -> list[str]:
    """'Attock | imr | direct'."""
    return [" | ".join(map(str, row)) for row in zip(*(table[key] for key in by), strict=True)]
