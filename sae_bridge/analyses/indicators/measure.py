"""A column or an expression as a measure: its mean, proportion, ratio or total."""

import math
from collections.abc import Sequence

import numpy as np

from sae_bridge.analyses.indicators.outcome import parsed
from sae_bridge.errors import InputError, listing
from sae_bridge.estimators.measure import Contributions, Measure, Wording, nouns
from sae_bridge.estimators.sample import StackedSample
from sae_bridge.estimators.scales import Amount, MeanScale, Proportion
from sae_bridge.flags import Flag
from sae_bridge.numeric.arrays import Floats
from sae_bridge.survey.records import Survey, origin_of, records_of
from sae_bridge.survey.statistics import Mean

# Few means change by this factor between two surveys, and most units differ by 10 or more.
_OTHER_UNIT = 5
_OF_DISTRIBUTION = {"median": "median", "quantile": "{q:g} quantile", "gini": "Gini coefficient"}
_LIMITS = (
    "A quantile is the least value at or below which that share of the weight lies. Its limits are those "
    "of a share, read back from the area's own distribution.",
    "The variance of the Gini coefficient is that of its linearised values. A small sample's "
    "coefficient tends to be too low.",
)


def _refuse_unfit(y: Floats, outcome: str, statistic: str) -> None:
    if ((y == 0) | (y == 1)).all():
        raise InputError(f"statistic={statistic!r} needs an amount, but {outcome} is 0 or 1. Leave it out.")
    if statistic == "gini" and y.min() < 0:
        raise InputError(
            f"A Gini coefficient needs amounts of 0 or more, but {outcome} goes down to {y.min():g}. "
            f"To count such values as 0, give 'ifelse({outcome} < 0, 0, {outcome})'. To leave them out, "
            "give where=."
        )


class OutcomeMeasure(Measure):
    """Of surveys that have been through `with_outcome`. The values that they hold decide its scale."""

    def __init__(
        self, surveys: Sequence[Survey], outcome: str, per: str | None, statistic: str, q: float | None = None
    ) -> None:
        names = ["outcome", "weight", "per"][: 2 + (per is not None)]
        y, weight, *x = (np.concatenate([records_of(s)[name].to_numpy() for s in surveys]) for name in names)
        y, weight, *x = [values[~np.isnan(y)] for values in (y, weight, *x)]
        self.as_total, self.ratio = statistic == "total", per is not None
        self.signed = any(values.min() < 0 for values in (y, *x))
        binary = not self.ratio and bool(((y == 0) | (y == 1)).all())
        self.q = 0.5 if statistic == "median" else q
        if statistic in _OF_DISTRIBUTION:
            self.estimator, self.limits = "analyses.indicators.distribution:direct", _LIMITS[self.q is None]
            _refuse_unfit(y, outcome, statistic)
        if statistic == "proportion" and not binary:
            found = listing(f"{value:g}" for value in np.unique(y))
            raise InputError(
                f"A proportion needs an outcome of 0 and 1, but {outcome} has {found}. "
                f"Give a condition, such as '{outcome} == 1'."
            )
        self.scale = Proportion() if binary else MeanScale() if self.signed else Amount()
        quantity = "total" if self.as_total else "ratio" if self.ratio else "proportion" if binary else "mean"
        quantity, self._outcome = _OF_DISTRIBUTION.get(statistic, quantity).format(q=q), outcome
        self.name = f"{outcome} per {per}" if self.ratio else outcome
        link = "of " if quantity != "proportion" else "" if outcome.isidentifier() else "with "
        long_name = vars(surveys[-1])["covariates"].attrs.get("variable_labels", {}).get(self.name)
        self.title = f"{quantity[0].upper()}{quantity[1:]} {link}{self.name}" + (
            f" ({long_name})" if long_name else ""
        )
        self.wording = Wording(
            nouns(surveys[-1])[2],
            "cases",
            "the whole population",
            quantity,
            Flag("the denominator is 0"),
            Flag("no jackknife error: the estimate rests on one cluster"),
        )
        if quantity == "proportion":
            self.per, self.unit, self._decimals = 100, "%", 1
        elif statistic == "gini":
            self._decimals = 3
        else:
            typical = np.abs(y) @ weight if self.as_total else y.std() or np.abs(y).max()
            typical /= (np.abs(x[0]).mean() or 1) if self.ratio else 1
            self._decimals = int(np.clip(3 - math.floor(math.log10(typical or 1)), 0, 12))

    def shown(self, value: float) -> str:
        return f"{value * self.per:z,.{self._decimals}f}"

    def variables(self, survey: Survey) -> dict[str, np.ndarray]:
        return {name: records_of(survey)[name].to_numpy() for name in ("outcome", "per")[: 1 + self.ratio]}

    def contributions(self, sample: StackedSample) -> Contributions:
        outcome = sample.variables["outcome"]
        counts = ~np.isnan(outcome)
        mean = Mean(np.where(counts, outcome, 0.0), np.where(counts, sample.variables.get("per", 1.0), 0.0))
        return Contributions(mean, counts, outcome == 1, sample.weight > 0, scale=self.scale)

    def why_undefined(self) -> str:
        return "its denominator adds up to 0."

    def check(self, sample: StackedSample, surveys: Sequence[Survey]) -> None:
        if len(surveys) == 2 and origin_of(surveys[1]) and parsed(self._outcome, surveys[1]).op == "column":
            self._refuse_other_unit(*(records_of(s)["outcome"].dropna().to_numpy() for s in surveys))
        if sample.placed is not None and not (sample.placed & ~np.isnan(sample.variables["outcome"])).any():
            raise InputError(f"The area is missing wherever {self.name} is known. Check the column of areas.")

    def _refuse_other_unit(self, older: Floats, newer: Floats) -> None:
        """Two surveys may hold a column under other codes, or in another unit."""
        binary = [bool(np.isin(y, (0, 1)).all()) for y in (older, newer)]
        small, large = sorted(np.abs(y).mean() for y in (older, newer))
        if not all(binary) and (any(binary) or large > _OTHER_UNIT * small):
            ranges = [f"from {y.min():g} to {y.max():g}" for y in (older, newer)]
            raise InputError(
                f"{self._outcome} runs {ranges[0]} in the older survey, and {ranges[1]} in the newer. "
                f"If their codes or units differ, make them alike. If the change is real, "
                f"write I({self._outcome})."
            )
