"""What the estimators must know of the quantity that they estimate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sae_bridge.estimators.sample import StackedSample
from sae_bridge.estimators.scales import MeanScale, Proportion
from sae_bridge.flags import Flag
from sae_bridge.numeric.arrays import Bools, Rows
from sae_bridge.survey.records import Survey
from sae_bridge.survey.statistics import Statistic


def nouns(survey: Survey) -> tuple[str, str, str]:
    """The words for one of its rows, for several, and for those that `n` counts."""
    return survey._nouns


@dataclass(frozen=True)
class Wording:
    """What notes, flags and tables call the rows that are counted in `n`, and the cases.

    `reference` names the rows that known totals count, and `quantity` what is estimated.
    """

    counted: str
    cases: str
    reference: str
    quantity: str
    undefined: Flag
    no_jackknife: Flag
    #: A column that counts the `reference` rows, where `n` counts others too.
    tally: str = ""


@dataclass(frozen=True)
class Contributions:
    """Each row's part in a statistic.

    `reference` marks the rows that known totals count, such as the births of the period. `effect` is the
    design effect of censoring that is assumed in a sample with no case. `needs` maps a flag to the rows of
    which an area needs at least one. An area with none gets the flag, unless its proportion is 1.
    """

    statistic: Statistic
    contributes: Bools
    case: Bools
    reference: Bools
    effect: float = 1.0
    needs: Mapping[Flag, Bools] = field(default_factory=dict)
    scale: MeanScale = field(default_factory=Proportion)

    def take(self, rows: Rows) -> Self:
        return replace(
            self,
            statistic=self.statistic.take(rows),
            contributes=self.contributes[rows],
            case=self.case[rows],
            reference=self.reference[rows],
            needs={flag: marked[rows] for flag, marked in self.needs.items()},
        )


class Measure:
    """A quantity to estimate by area, such as infant mortality. `threshold` is the default one to exceed.

    People read it times `per`, in `unit`. With `as_total`, the tables hold the totals of a mean's outcome.
    A `signed` quantity has no use for a CV. Without a design, a `binomial` one has the variance F(1 − F)/n.
    `thin_flags` are its own signs of an unreliable design-based estimate.
    """

    name: str
    title: str
    wording: Wording
    scale: MeanScale = Proportion()
    threshold: float | None = None
    #: The SDG's target, where it has one.
    target: float | None = None
    worse_if_high: bool = False
    per: float = 1
    unit: str = ""
    as_total: bool = False
    signed: bool = False
    binomial: bool = False
    #: Whether its jackknife drops the domain's own clusters and ignores strata, as in DHS reports.
    dhs_jackknife: bool = False
    thin_flags: tuple[Flag, ...] = ()
    #: Names the function that gives the direct `Estimates` of a quantity that is no function of totals.
    estimator: str = ""
    #: The report's sentence on the limits that such a function gives.
    limits: str = ""

    def shown(self, value: float) -> str:
        return f"{value * self.per:z,.1f}"

    def variables(self, survey: Survey) -> dict[str, np.ndarray]:
        """What `contributions` reads of each row."""
        raise NotImplementedError

    def contributions(self, sample: StackedSample) -> Contributions:
        raise NotImplementedError

    def check(self, sample: StackedSample, surveys: Sequence[Survey]) -> None:
        """Refuse what the surveys cannot give, and say what is left out or assumed."""

    def why_undefined(self) -> str:
        """The cause and the remedy, where even the whole sample gives no value."""
        raise NotImplementedError

    def labels(self) -> dict[str, Any]:
        """Further columns that say which quantity a row holds."""
        return {}
