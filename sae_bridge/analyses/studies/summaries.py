"""From a tally to the figures by area and by method, with their Monte Carlo errors."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from sae_bridge.analyses.studies.plan import StudyPlan
from sae_bridge.analyses.studies.tally import Tally
from sae_bridge.numeric.arrays import Bools, Floats, divide

_WITH_ERRORS = ("bias", "rmse", "cv_mean", "efficiency", "coverage", "width")
_QUANTILES = {"cv_min": 0, "cv_q1": 0.25, "cv_median": 0.5, "cv_q3": 0.75, "cv_max": 1}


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


@dataclass(frozen=True)
class Summaries:
    """`common` marks the areas of every summary, and `with_cv` those of them in its CVs."""

    plan: StudyPlan
    tally: Tally
    by_area: dict[str, Floats]
    common: Bools
    with_cv: Bools

    @classmethod
    def of(cls, plan: StudyPlan, tally: Tally) -> "Summaries":
        by_area = _by_area(tally.sums.sum(axis=1), plan.source.truth)
        common = _everywhere(by_area["mse"], np.isfinite(plan.source.truth))
        return cls(plan, tally, by_area, common, _everywhere(by_area["cv"][:, : plan.shown], common))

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

    def summary(self) -> pd.DataFrame:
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
            columns=["n_older", "n_newer", "alpha", "psi", "method"],
        )
        return labels.assign(**{name: v[:, : plan.shown].ravel() for name, v in (columns | counts).items()})

    def _missing(self) -> Floats:
        return self.plan.draws - self.by_area["estimated"] - self.tally.failed[..., None]

    def table(self, places: list[int]) -> pd.DataFrame:
        """A row for each of these estimators and each area, at the first size."""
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
