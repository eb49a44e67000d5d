"""From a tally to the figures by area and by method, their Monte Carlo errors, and the notes on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from sae_bridge.analyses.studies.display import in_unit
from sae_bridge.analyses.studies.estimators import BASELINE
from sae_bridge.analyses.studies.plan import StudyPlan
from sae_bridge.analyses.studies.tally import Tally
from sae_bridge.errors import counted, listing
from sae_bridge.notes import collecting, note
from sae_bridge.numeric.arrays import Bools, Floats, divide

_CELL = ["n_older", "n_newer", "alpha", "psi"]
_WITH_ERRORS = ("bias", "rmse", "cv_mean", "efficiency", "coverage", "width")
_QUANTILES = {"cv_min": 0, "cv_q1": 0.25, "cv_median": 0.5, "cv_q3": 0.75, "cv_max": 1}
# A method is named when bias makes up this much of its MSE, beyond what few draws would show by chance.
_MUCH_BIAS = 0.25


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return divide(top, bottom, np.nan)


def _variance(count: Floats, total: Floats, squares: Floats) -> Floats:
    spread = squares - divide(total**2, count)
    return _ratio(np.where(spread > 1e-12 * squares, spread, 0.0), np.maximum(count - 1, 0))


def _by_area(sums: Floats, truth: Floats) -> dict[str, Floats]:
    """Each array is [size, estimator, area], over the draws that gave an estimate."""
    count, estimate, error, square, fourth, intervals, covered, width = sums
    known = np.where(np.isnan(truth), np.nan, 1.0)
    mean, sd = _ratio(estimate, count), np.sqrt(_variance(count, error, square))
    coverage = _ratio(covered, intervals) * known
    return {
        "mean": mean,
        "sd": sd,
        "bias": _ratio(error, count) * known,
        "mse": _ratio(square, count) * known,
        "cv": _ratio(sd, np.abs(mean)),
        "coverage": coverage,
        "width": _ratio(width, intervals),
        "bias_mcse": _ratio(sd, np.sqrt(count)) * known,
        "mse_mcse": np.sqrt(_ratio(_variance(count, square, fourth), count)) * known,
        "coverage_mcse": np.sqrt(_ratio(coverage * (1 - coverage), intervals)),
        "estimated": count,
    }


def _everywhere(values: Floats, areas: Bools) -> Bools:
    """Those of the areas in which every method has a value, but for the methods that have none at all."""
    present = np.isfinite(values) & areas
    return areas & (present | ~present.any(axis=-1, keepdims=True)).all(axis=(0, 1))


def _mean(values: Floats, areas: Bools) -> Floats:
    return _ratio(values[..., areas].sum(axis=-1), np.array(float(areas.sum())))


@dataclass(frozen=True, eq=False)
class Summaries:
    """The figures of a study. Those by method leave out the `hidden` areas."""

    plan: StudyPlan
    tally: Tally
    hidden: Bools

    @cached_property
    def by_area(self) -> dict[str, Floats]:
        return _by_area(self.tally.sums.sum(axis=1), self.plan.source.truth)

    @cached_property
    def common(self) -> Bools:
        """The areas that every summary covers."""
        return _everywhere(self.by_area["mse"], np.isfinite(self.plan.source.truth) & ~self.hidden)

    @cached_property
    def with_cv(self) -> Bools:
        """Those of them that the summaries of CV cover."""
        return _everywhere(self.by_area["cv"][:, : self.plan.shown], self.common)

    @property
    def places(self) -> list[int]:
        """Each method's first estimator, which has the first α and ψ."""
        names = [estimator.name for estimator in self.plan.estimators[: self.plan.shown]]
        return [names.index(name) for name in dict.fromkeys(names)]

    def _by_method(self, by_area: dict[str, Floats]) -> dict[str, Floats]:
        mse = _mean(by_area["mse"], self.common)
        return {
            "bias": _mean(by_area["bias"], self.common),
            "rmse": np.sqrt(mse),
            "cv_mean": _mean(by_area["cv"], self.with_cv),
            "efficiency": _ratio(mse[:, [self.plan.baseline]], mse),
            "coverage": _mean(by_area["coverage"], self.common),
            "width": _mean(by_area["width"], self.common),
            "abs_bias": _mean(np.abs(by_area["bias"]), self.common),
            "bias_share": _ratio(_mean(by_area["bias"] ** 2, self.common), mse),
        }

    def _errors(self) -> dict[str, Floats]:
        """Leave out each group of draws in turn. Areas share a draw, so their errors cannot just be added."""
        sums = self.tally.sums
        groups, replicates = sums.shape[1], []
        for group in range(groups):
            rest = _by_area(
                sums.sum(axis=1, where=(np.arange(groups) != group)[:, None, None, None]),
                self.plan.source.truth,
            )
            # An area that only this group's draws reached stays in, at its overall value.
            replicates.append(
                self._by_method({k: np.where(np.isnan(v), self.by_area[k], v) for k, v in rest.items()})
            )
        scale = np.sqrt(groups - 1) if groups > 2 else np.nan
        with np.errstate(invalid="ignore"):  # a user's limits may be infinite
            return {
                f"{name}_mcse": scale * np.std([r[name] for r in replicates], axis=0) for name in _WITH_ERRORS
            }

    @cached_property
    def grid(self) -> pd.DataFrame:
        """A row for each size and estimator."""
        plan, failed = self.plan, self.tally.failed
        cv = (
            self.by_area["cv"][..., self.with_cv]
            if self.with_cv.any()
            else np.full((*failed.shape, 1), np.nan)
        )
        columns = self._by_method(self.by_area)
        columns |= {name: np.quantile(cv, share, axis=-1) for name, share in _QUANTILES.items()}
        columns |= self._errors()
        counts = {
            "areas": np.full(failed.shape, self.common.sum()),
            "cv_areas": np.full(failed.shape, self.with_cv.sum()),
            "missing": _mean(self._missing(), self.common) / plan.draws,
            "failed": failed,
        }
        cells = [(n, estimator) for n in plan.sizes for estimator in plan.estimators[: plan.shown]]
        labels = pd.DataFrame(
            [((0, *n)[-2], n[-1], _weight(e.alpha), _weight(e.psi), e.name) for n, e in cells],
            columns=[*_CELL, "method"],
        )
        return labels.assign(**{name: v[:, : plan.shown].ravel() for name, v in (columns | counts).items()})

    def summary(self) -> pd.DataFrame:
        """A row for each method, at the first size and weights."""
        return self.grid.loc[self.places].drop(columns=_CELL).reset_index(drop=True)

    def _missing(self) -> Floats:
        return self.plan.draws - self.by_area["estimated"] - self.tally.failed[..., None]

    def table(self) -> pd.DataFrame:
        """A row for each method and area, at the first size and weights."""
        places = self.places
        areas, z = self.plan.source.areas, ndtri((1 + self.plan.source.options.level) / 2)
        found = dict(self.by_area)
        measure = self.plan.source.measure
        least, most = (
            -np.inf if measure.signed else 0,
            1 if measure.scale.bounded and not measure.as_total else np.inf,
        )
        mean, sd, mse = found["mean"], found["sd"], found["mse"]
        found |= {
            "rmse": np.sqrt(mse),
            "bias_share": _ratio(found["bias"] ** 2, mse),
            "efficiency": _ratio(mse[:, [self.plan.baseline]], mse),
            "lower": np.maximum(mean - z * sd, np.minimum(mean, least)),
            "upper": np.minimum(mean + z * sd, np.maximum(mean, most)),
            "estimated": found.pop("estimated").astype(int),
            "missing": self._missing().astype(int),
            "failed": np.broadcast_to(self.tally.failed[..., None], mean.shape),
        }
        labels = {
            "area": np.tile(areas["area"], len(places)),
            "method": np.repeat([self.plan.estimators[place].name for place in places], len(areas)).astype(
                object
            ),
            "truth": np.tile(areas["truth"], len(places)),
        }
        return pd.DataFrame(labels | {name: values[0, places].ravel() for name, values in found.items()})

    def areas(self) -> pd.DataFrame:
        """At the first size."""
        newer, pooled, empty = self.tally.sampled[0]
        draws = self.plan.draws
        return self.plan.source.areas.assign(
            n_newer=newer / draws, n_pooled=pooled / draws, empty=empty.astype(int), summarised=self.common
        )


def _weight(weight: float | str | None) -> float | str:
    return np.nan if weight is None else weight


def findings(summaries: Summaries) -> list[str]:
    """The notes on what the summaries cover, and on where they could mislead."""
    grid = summaries.grid
    largest = grid[grid["n_newer"] == grid["n_newer"].max()]
    largest = largest[largest["n_older"] == largest["n_older"].max()]
    with collecting() as found:
        _note_gaps(summaries, grid)
        _note_bias(largest.sort_values("rmse", kind="stable").drop_duplicates("method"), summaries.plan)
    return found


def note_failures(plan: StudyPlan, tally: Tally) -> None:
    told = set()
    for size, place in zip(*tally.failed[:, : plan.shown].nonzero(), strict=True):
        name, draw = plan.estimators[place].name, int(tally.first_failed[size, place])
        if name in told:
            continue
        told.add(name)
        message = tally.messages.get((size, place))
        if message is None:  # it came before a resume
            errors = plan.outcome(range(draw, draw + 1), plan.sizes[size]).errors
            message = errors.get((0, place), "it passed when run again.")
        at = f" at n={plan.sizes[size]}" if len(plan.sizes) > 1 else ""
        note(
            f"{name} failed in {tally.failed[size, place]:,} of {counted(plan.draws, 'draw')}{at}, and its "
            f"figures are from the others. The first was draw {draw + 1:,}: {message}"
        )


def _note_gaps(summaries: Summaries, summary: pd.DataFrame) -> None:
    areas, common = summaries.plan.source.areas, summaries.common
    names, unknown = areas["area"], areas["truth"].isna()
    if summaries.hidden.any():
        note(
            f"The summaries in these files leave out the {counted(int(summaries.hidden.sum()), 'area')} "
            "withheld, whose values they would give away."
        )
    if unknown.any():
        note(
            f"The population gives no true value for {listing(names[unknown])}, so there is no bias, MSE or "
            "coverage there, and summaries leave that out."
        )
    if (unreached := ~common & ~unknown & ~summaries.hidden).any():
        note(
            f"Summaries cover the same {counted(int(common.sum()), 'area')} for every method. They leave out "
            f"{listing(names[unreached])}, where some method never gave an estimate."
        )
    if summaries.plan.draws == 1:
        note("One draw has no SD, CV or Monte Carlo error.")
    elif (lacking := common & ~summaries.with_cv).any():
        note(
            f"The summaries of CV leave out {listing(names[lacking])}, where some method's mean is 0 or it "
            "gave one estimate only."
        )
    if (empty := summaries.tally.sampled[:, 2].any(axis=0) & ~unknown).any():
        note(
            f"In some draws the newest survey had no one in {counted(int(empty.sum()), 'area')} "
            f"({listing(names[empty])})."
        )
    if len(gaps := summary.loc[summary["missing"] > 0, "method"].unique()):
        note(
            f"Some draws left an area without an estimate by {listing(gaps)}: see `missing`. Each figure is "
            "over the draws that gave one, which flatters a method that gives none in the hardest."
        )


def _note_bias(summary: pd.DataFrame, plan: StudyPlan) -> None:
    """A CV measures spread alone, so say where it misleads."""
    ranked = summary.dropna(subset=["rmse", "cv_mean", "bias_share"])
    biased = ranked[ranked["bias_share"] > _MUCH_BIAS + 1 / plan.draws].sort_values("cv_mean")
    if biased.empty or plan.source.measure.signed:
        return
    shares = [f"{row.method} ({row.bias_share:.0%})" for row in biased.itertuples()]
    remark = f"A CV is blind to bias, which makes up much of the MSE of {listing(shares)}."
    # Against a survey's own estimates, no method that borrows may be called the closest.
    rivals = ranked if plan.source.exact else ranked[ranked["method"] == BASELINE]
    steadiest = ranked.loc[ranked["cv_mean"].idxmin()]
    if rivals["rmse"].min() < steadiest["rmse"]:
        closest, measure = rivals.loc[rivals["rmse"].idxmin()], plan.source.measure
        remark += (
            f" {steadiest['method']} has the lowest CV, but its RMSE is "
            f"{in_unit(measure, steadiest['rmse'])}, against "
            f"{in_unit(measure, closest['rmse'])} for {closest['method']}."
        )
    note(remark if plan.source.exact else f"{remark} Here the survey's own noise counts as bias.")


def choices(
    grid: pd.DataFrame, target_rmse: float | None, target_cv: float | None
) -> tuple[dict[str, Any], list[str]]:
    """A grid's `table`, `best` and `needed`, and the note on the methods that never meet its target."""
    ranked = grid.assign(size=grid["n_older"] + grid["n_newer"]).sort_values(["size", "rmse"], kind="stable")
    aimed = target_rmse is not None or target_cv is not None
    meets = pd.Series(aimed, ranked.index)
    for column, target in (("rmse", target_rmse), ("cv_mean", target_cv)):
        if target is not None:
            meets &= ranked[column] <= target
    rows = {
        "table": grid,
        "best": ranked.drop_duplicates(["n_older", "n_newer", "method"]),
        "needed": ranked[meets].drop_duplicates("method"),
    }
    short = grid["method"][~grid["method"].isin(rows["needed"]["method"])].unique()
    notes = [f"At no size tried is the target met by {', '.join(short)}."] if aimed and len(short) else []
    return {name: grid.loc[own.index].reset_index(drop=True) for name, own in rows.items()}, notes
