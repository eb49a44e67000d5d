"""The weighted Kaplan–Meier curve with its band, median and restricted mean, and the log-rank test."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.cohort import Cohort
from sae_bridge.analyses.survival.likelihood import PartialLikelihood
from sae_bridge.analyses.survival.spells import RiskSets, Spells
from sae_bridge.analyses.survival.wald import Support, Test, Wald
from sae_bridge.errors import InputError, listing
from sae_bridge.notes import note
from sae_bridge.numeric.arrays import divide
from sae_bridge.numeric.intervals import normal_limits, normal_quantile
from sae_bridge.survey.design import Sandwich

_TIMES_AT_ONCE = 16
_ROUNDING = 1e-8
_FEW_AT_RISK, _MANY_LATER = 5, 20


class SurvivalCurve:
    """`survival` is just after each time of death, `sets.time`. A `textbook` curve has R's band."""

    def __init__(self, spells: Spells, textbook: bool = False) -> None:
        self.textbook = textbook
        self.spells, self.sets = spells, RiskSets(replace(spells, baseline=0 * spells.baseline))
        both = np.c_[spells.weight, spells.count]
        self.at_risk, self.people = self.sets.at_risk(both).T
        self.dying, self.deaths = self.sets.dying(both[self.sets.dead]).T
        # Counts say exactly when nobody is left, where sums of weights would leave rounding error.
        self.surviving = np.where(self.people > self.deaths, self.at_risk - self.dying, 0)
        self.survival = np.cumprod(self.surviving / self.at_risk)

    def _variance(self, multipliers: np.ndarray, design: Sandwich | None, nelson: bool = False) -> np.ndarray:
        """Of Σ multiplier·log(1 − q) over the slots, for each column; or of Σ multiplier·q, for `nelson`.

        It is Greenwood's, or the design's variance of the rows' influence.
        """
        jump = divide(1.0, self.at_risk if nelson else self.surviving)
        greenwood = jump * self.dying / self.at_risk
        if design is None:
            return greenwood @ multipliers**2
        influence = self.sets.while_at_risk(multipliers * greenwood[:, None])
        influence[self.sets.dead] -= (multipliers * jump[:, None])[self.sets.slot]
        return (design.deviations(influence) ** 2).sum(axis=0)

    def log_variance(self, slots: np.ndarray, design: Sandwich | None, nelson: bool = False) -> np.ndarray:
        """Of log S at some slots; or under a design, of Nelson and Aalen's cumulative hazard."""
        if design is None:
            return np.cumsum(divide(self.dying / self.at_risk, self.surviving))[slots]
        parts = np.split(slots, range(_TIMES_AT_ONCE, len(slots), _TIMES_AT_ONCE))
        return np.concatenate(
            [self._variance(np.arange(self.sets.size)[:, None] <= at, design, nelson) for at in parts]
        )

    def median(
        self, slots: np.ndarray, band: pd.DataFrame, design: Sandwich | None, level: float
    ) -> list[float]:
        """Where the curve and its band reach one half (Brookmeyer and Crowley 1982).

        `band` is the table at `slots`. Where the curve rests at exactly one half, the median is the middle of
        that stretch, as in R.
        """
        ends = np.r_[self.sets.time, self.spells.time.max()]
        reached, passed = (np.count_nonzero(self.survival > 0.5 + e) for e in (_ROUNDING, -_ROUNDING))
        found = [(ends[reached] + ends[passed]) / 2 if reached < self.sets.size else np.nan]
        for side in ("lower", "upper"):
            if not len(below := np.flatnonzero(band[side] <= 0.5)):
                found.append(np.nan)
                continue
            # The crossing may lie at one of the deaths that the table skips.
            after = slots[below[0] - 1] + 1 if below[0] else 0
            between = self.table(np.arange(after, slots[below[0]] + 1), design, level)
            found.append(between["time"][between[side] <= 0.5].iloc[0])
        return found

    def restricted_mean(self, horizon: float, design: Sandwich | None) -> tuple[float, float]:
        """The area under the curve from 0 to the horizon, and its standard error."""
        areas = np.r_[1, self.survival] * np.diff(np.minimum(np.r_[0, self.sets.time, horizon], horizon))
        remaining = np.cumsum(areas[::-1])[::-1]
        se = np.sqrt(self._variance(remaining[1:, None], design)[0])
        return remaining[0], se if se > 1e-12 * horizon else np.nan

    def first_thin_stretch(self) -> tuple[str, bool] | None:
        """Where late entry leaves nobody or almost nobody at risk, in words; and if that ruins the curve.

        It does if the risk set dies out or lies empty before many enter.
        """
        order = np.argsort(self.spells.entry)
        entry, seen = self.spells.entry[order], np.maximum.accumulate(self.spells.time[order])
        yet_to_enter = np.r_[np.cumsum(self.spells.count[order][::-1])[::-1], 0]
        later = yet_to_enter[np.searchsorted(entry, np.maximum(self.sets.time, 1e-300))]
        emptied = (self.surviving == 0) & (later > 0)
        thin = (self.people <= _FEW_AT_RISK) & (later >= np.maximum(_MANY_LATER, 10 * self.people))

        def few(k: int) -> str:
            return f"only {self.people[k]:.0f} at risk near time {roughly(self.sets.time[k]):g}, so it falls"

        for k in np.flatnonzero(emptied)[:1]:
            return f"{few(k)} to 0 and stays there", bool(later[k] >= _MANY_LATER)
        for k in np.flatnonzero(entry[1:] > seen[:-1])[:1]:
            gap = f"from about {roughly(seen[k]):g} to {roughly(entry[k + 1]):g}"
            return f"nobody at risk {gap}, where it is flat", bool(yet_to_enter[k + 1] >= _MANY_LATER)
        for k in np.flatnonzero(thin)[:1]:
            return f"{few(k)} by {self.dying[k] / self.at_risk[k]:.0%}", False
        return None

    def table(self, slots: np.ndarray, design: Sandwich | None, level: float) -> pd.DataFrame:
        """The default band is pointwise on the log(−log) scale. `deaths` are those since the row before."""
        survival = self.survival[slots]
        alive = np.where(survival > 0, survival, np.nan)
        spread = np.sqrt(self.log_variance(slots, design))
        # A curve within one cluster has a design variance of 0, which is no estimate of its error.
        spread[spread < 1e-12] = np.nan
        with np.errstate(over="ignore"):
            power = np.exp(-normal_quantile(level) * spread / np.log(alive))
        lower, upper = (
            self._log_band(slots, spread, design, level)
            if self.textbook
            else (alive**power, alive ** (1 / power))
        )
        return pd.DataFrame(
            {
                "time": self.sets.time[slots],
                "at_risk": self.people[slots].round().astype(int),
                "deaths": np.diff(np.r_[0, np.cumsum(self.deaths)[slots]]).round().astype(int),
                "survival": survival,
                "se": alive * spread,
                "lower": lower,
                "upper": upper,
            }
        )

    def _log_band(
        self, slots: np.ndarray, spread: np.ndarray, design: Sandwich | None, level: float
    ) -> np.ndarray:
        """As `survfit`'s. Under a design it is `svykm`'s, which lies about exp(−Σq)."""
        centre = np.where(self.survival > 0, self.survival, np.nan)[slots]
        if design is not None:
            centre = np.exp(-np.cumsum(self.dying / self.at_risk))[slots]
            spread = np.sqrt(self.log_variance(slots, design, nelson=True))
            spread[spread < 1e-12] = np.nan
        return np.exp(np.minimum(normal_limits(np.log(centre), spread, level), 0))


def roughly(time: float) -> float:
    """Two digits, as nothing saved may quote one person's time."""
    return float(f"{time:.2g}")


def note_late_entry(curves: Mapping[str, SurvivalCurve], what: str, *, refuse: bool = False) -> None:
    """`curves` are by the name of their group, which is empty for everyone. `refuse` a ruined one."""
    late = {name: curve.first_thin_stretch() for name, curve in curves.items() if curve.spells.entry.any()}
    if not (thin := {name: stretch for name, stretch in late.items() if stretch}):
        return
    (first, (cause, ruined)), *others = sorted(thin.items(), key=lambda item: not item[1][1])
    also = f"The same kind of thing affects {listing(name for name, _ in others)}. " if others else ""
    text = (
        f"{what}{f' of {first}' if first else ''} is unreliable: late entry leaves {cause}. {also}"
        "Start the follow-up where enough are at risk, by raising the earlier values of `entry` past that "
        "time and leaving out those who are gone by then."
    )
    if ruined and refuse:
        raise InputError(f"{text} The ratios of survival_model need no such change.")
    note(text)


def log_rank(cohort: Cohort, spells: Spells, into: np.ndarray) -> Test:
    """Between the groups in `spells.x`, within each baseline group.

    As R's `survdiff`; under a design, Cox's score test with the design's variance, as `svylogrank`.
    """
    design, group = cohort.design(into), spells.x[:, 0]
    ties = "breslow" if design is None else "efron"
    indicators = (group[:, None] == np.arange(group.max() + 1)).astype(float)
    expected = PartialLikelihood(spells, ties).at(np.zeros(len(spells))).expected
    # The largest group is the reference. One that nobody is at risk in, at any death, has nothing to compare.
    size = (spells.weight * expected) @ indicators
    compared = np.setdiff1d(np.flatnonzero(size), size.argmax())
    if not len(compared):
        return np.nan, 0, np.nan, np.nan
    spells = replace(spells, x=indicators.take(compared, axis=1))
    likelihood = PartialLikelihood(spells, ties)
    state = likelihood.at(np.zeros(len(spells)))
    information, score = state.information(), state.score()
    # Groups that are never at risk together, as when each has its own baseline, leave only rounding error.
    if np.linalg.eigvalsh(information / np.sqrt(np.outer(size[compared], size[compared])))[0] < 1e-10:
        return np.nan, len(compared), np.nan, np.nan
    if design is None:
        n = likelihood.sets.at_risk(spells.weight[:, None])
        covariance = state.informations((n - likelihood.deaths[:, None]) / np.maximum(n - 1, 1))[0]
        return Wald.of(score, covariance, information, None).test()
    # The sandwich rests on the deaths that happened, so a group with fewer than expected counts only those,
    # though at least two.
    observed = (spells.weight * spells.event) @ indicators
    least = divide(2.0, (spells.count * expected) @ indicators)
    expected = expected * np.minimum(np.maximum(divide(observed, size), least), 1)[group]
    support = Support.of(cohort, spells, into, expected, design.degrees_of_freedom)
    scores = Wald.of(score, design.covariance(state.scores()), information, support)
    return scores.of_scores().test(hotelling=False)
