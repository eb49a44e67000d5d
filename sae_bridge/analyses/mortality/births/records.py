"""A survey's checked birth records, and the century-month codes that date them."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sae_bridge.errors import counted
from sae_bridge.numeric.arrays import Ints
from sae_bridge.survey.records import Survey, records_of

__all__ = ["Births", "january", "records_of", "year_of"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Births(Survey):
    """One row a child, as `read_births` returns them.

    `records` has the columns of a `Survey`, with weights above 0 and no missing values but in `auxiliary`,
    and also these:

    time         float, completed months: the age at death, or the age at interview of a living child
    event        bool, the child died
    death_from   float, months: a death lies in [death_from, death_to); NaN for a living child
    death_to     equal to death_from where ages at death are exact, not whole months
    birth        int, century-month codes, where the survey has them; Gregorian where the calendar is known
    interview    the same; both or neither
    """

    _outcomes: ClassVar[tuple[str, ...]] = ("time", "event", "birth", "interview")
    _nouns = ("child", "children", "births")

    # The months that were added to the file's codes. A study's checksum is of the file's own.
    _calendar_shift: int = 0

    @property
    def dated(self) -> bool:
        """Whether the months of birth and interview are known."""
        return "birth" in records_of(self)

    def _counts(self) -> list[str]:
        return [counted(len(self), "birth"), counted(int(records_of(self)["event"].sum()), "death")]


def january(year: Ints | int) -> Ints:
    """Its month code. January 1900 is 1."""
    return 12 * (np.asarray(year) - 1900) + 1


def year_of(month: ArrayLike) -> Ints:
    """The calendar year of a month code."""
    return 1900 + ((np.asarray(month) - 1) // 12).astype(np.intp)
