"""What is concluded from a fit: its parameters and ratios, tests of terms and nested models, concordance."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats

from sae_bridge.analyses.survival.cohort import covariate_formula
from sae_bridge.analyses.survival.estimate import CohortMatrix, Estimate, estimate, estimate_alone
from sae_bridge.analyses.survival.likelihood import FullLikelihood
from sae_bridge.analyses.survival.models import MODELS
from sae_bridge.analyses.survival.spells import RiskSets
from sae_bridge.analyses.survival.wald import TOO_FEW, Test, Wald, tabulate_tests
from sae_bridge.errors import InputError, listing
from sae_bridge.formula import INTERCEPT
from sae_bridge.numeric.intervals import normal_limits

_NO_PAIRS = "Nobody outlives a death in its risk set, so there are no pairs to compare."


def parameter_table(fit: Estimate, metric: str, names: Sequence[str] | None = None) -> pd.DataFrame:
    """The intercept, the slopes and the ancillary parameters. `names` are those of the slopes."""
    names = fit.matrix.coding.names if names is None else names
    if isinstance(fit.kernel, FullLikelihood):
        ancillary = fit.kernel.distribution.ancillary
        if metric != fit.kernel.distribution.metric:
            ancillary = ("log(shape)",) * len(ancillary)
        names = [INTERCEPT, *names, *ancillary]
    return fit.reported(metric).table(names, fit.model.level)


def ratio_table(fit: Estimate, names: Sequence[str] | None = None) -> pd.DataFrame:
    """Hazard ratios, time ratios, or both where both exist."""
    tables = []
    for metric in sorted(MODELS[fit.model.name].metrics):
        slopes = parameter_table(fit, metric, names).iloc[fit.slopes]
        with np.errstate(over="ignore"):
            ratios = np.exp(slopes[["estimate", "lower", "upper"]]).rename(columns={"estimate": "ratio"})
        tables.append(
            pd.concat([slopes[["term"]].assign(metric=metric), ratios, slopes.loc[:, "p":]], axis=1)
        )
    return pd.concat(tables, ignore_index=True)


def term_tests(fit: Estimate) -> pd.DataFrame:
    """Wald tests that all of a term's coefficients are 0, in the metric of the fit."""
    wald, terms = fit.reported(fit.model.metric), fit.matrix.coding.terms
    tests = [
        (term, _wald_test(fit, wald.take(fit.slopes.start + np.array(at)))) for term, at in terms.items()
    ]
    return tabulate_tests(tests, fit.matrix.cohort.has_ddf)


def _residual_degrees(fit: Estimate) -> int:
    """Clusters less strata, less the coefficients but one."""
    cohort = fit.matrix.cohort
    degrees = cohort.clusters - cohort.strata
    if cohort.records.replicates is not None:
        degrees = min(degrees, cohort.records.replicates.degrees)
    return degrees + 1 - fit.slopes.stop


def _wald_test(fit: Estimate, wald: Wald) -> Test:
    """The textbook's under a design is `regTermTest`, which counts rows for a parametric model."""
    cohort, (chisq, q, p, ddf) = fit.matrix.cohort, wald.test()
    if cohort.has_design and cohort.textbook:
        degrees = _residual_degrees(fit) if fit.model.name == "cox" else len(cohort.used) - fit.slopes.stop
        p = float(stats.f.sf(chisq / q, q, degrees))
    return chisq, q, p, ddf


def alone_and_joint(fit: Estimate) -> pd.DataFrame:
    """Each covariate's ratios by itself, beside the joint model's. Interactions have none alone."""
    coding, joint = fit.matrix.coding, ratio_table(fit)
    alone = [
        ratio_table(estimate_alone(fit, term), [coding.names[column] for column in columns])
        for term, columns in coding.terms.items()
        if len(coding.columns[columns[0]]) == 1
    ]
    left = pd.concat(alone or [joint.iloc[:0]]).set_index(["term", "metric"]).add_prefix("alone_")
    right = joint.set_index(["term", "metric"]).add_prefix("joint_")
    table = pd.concat([left.reindex(right.index), right], axis=1).reset_index()
    return table.rename(columns={"alone_ratio": "alone", "joint_ratio": "joint"})


def refit(fit: Estimate, formula: str, model: str) -> Estimate:
    """A smaller model on the same rows, with the same options."""
    cohort, own = fit.matrix.cohort, fit.model.name
    if model not in (own, MODELS[own].contains):
        raise InputError(
            f"The {model} model is no special case of the {own} model. Compare them with compare_survival()."
        )
    parsed = covariate_formula(formula)
    if further := [name for name in parsed.covariates if name not in cohort.formula.covariates]:
        raise InputError(
            f"{formula!r} is not nested in this model, which lacks {listing(further)}. Call anova on the "
            "larger fit, and give it the smaller."
        )
    parsed = parsed.fitted(cohort.records.covariates[cohort.records.within(cohort.period)])
    matrix = CohortMatrix.of(replace(cohort, formula=parsed, whole=None))
    return estimate(matrix, replace(fit.model, name=model))


def nested_tests(fit: Estimate, smaller: Estimate) -> pd.DataFrame:
    wald = _restrictions(fit, smaller)
    chisq, q = max(0.0, 2 * (fit.point.loglik - smaller.point.loglik)), len(wald.values)
    cohort, p = fit.matrix.cohort, float(stats.chi2.sf(chisq, q))
    if cohort.has_design:
        # Rao and Scott (1984): the statistic is a sum of χ²₁ variables, each times a design effect.
        residual_degrees, p = _residual_degrees(fit), np.nan
        if residual_degrees > 0 and wald.ddf.min() >= TOO_FEW:
            effects = linalg.eigvalsh(wald.widened(residual_degrees), wald.model_based)
            p = _weighted_f_tail(chisq, np.maximum(effects, 0), residual_degrees)
    tests = [("likelihood ratio", (chisq, q, p, wald.ddf.min())), ("Wald", _wald_test(fit, wald))]
    return tabulate_tests(tests, cohort.has_ddf).rename(columns={"term": "test"})


def _restrictions(fit: Estimate, smaller: Estimate) -> Wald:
    """The estimates of what the smaller model sets to 0."""
    large, small = (each.matrix.spells.x[each.matrix.into] for each in (fit, smaller))
    within = np.linalg.solve(large.T @ large, large.T @ small)
    if (outside := ((small - large @ within) ** 2).mean(axis=0) > 1e-12).any():
        names = np.array(smaller.matrix.coding.names)[outside]
        raise InputError(
            f"The smaller model is not nested in this one, whose terms cannot make up {listing(names)}. "
            "Compare their AICs instead."
        )
    # Where the smaller model just drops columns, pivoted QR makes each contrast a single coefficient.
    rest = np.eye(len(within)) - within @ np.linalg.pinv(within)
    pivots = linalg.qr(rest, mode="r", pivoting=True)[1] if rest.size else np.zeros(0, np.intp)
    of_slopes, size = rest[pivots[: len(within) - small.shape[1]]], len(fit.point.parameters)
    shapes = np.eye(size)[fit.slopes.stop if smaller.model.name != fit.model.name else size :]
    padding = (0, 0), (fit.slopes.start, size - fit.slopes.stop)
    contrasts = np.vstack([np.pad(of_slopes * fit.matrix.scale, padding), shapes])
    if not len(contrasts):
        raise InputError("The two models are the same, so there is nothing to test. Leave out a term.")
    whole, support = fit.reported(fit.model.metric), fit.support_of(of_slopes)
    covariance, model_based = (contrasts @ v @ contrasts.T for v in (whole.covariance, whole.model_based))
    return Wald.of(
        contrasts @ whole.values, covariance, model_based, support and support.padded(0, len(shapes))
    )


def _weighted_f_tail(statistic: float, effects: np.ndarray, degrees: float) -> float:
    """P(Σ effect·χ²₁ > statistic·χ²_d / d), by Kuonen's (1999) saddlepoint approximation."""
    if statistic < 1e-9 * effects.max():
        return 1.0
    weights, counts = (
        np.r_[effects, -statistic / degrees] / effects.max(),
        np.r_[np.ones(len(effects)), degrees],
    )

    def slope(s: float) -> float:
        return float(counts @ (weights / (1 - 2 * s * weights)))

    s = optimize.brentq(slope, (1 - 1e-12) / (2 * weights[-1]), (1 - 1e-12) / 2, xtol=1e-14)
    if abs(s) < 1e-5:  # at the mean, the formula is 0/0, and this is its limit
        second, third = 2 * counts @ weights**2, 8 * counts @ weights**3
        return float(stats.norm.sf(third / (6 * second**1.5)))
    w = np.sign(s) * np.sqrt(counts @ np.log1p(-2 * s * weights))
    v = s * np.sqrt(2 * counts @ (weights / (1 - 2 * s * weights)) ** 2)
    return float(stats.norm.sf(w + np.log(v / w) / w))


def concordance(fit: Estimate) -> pd.DataFrame:
    """A pair is a death and somebody who outlived it in its risk set. Their weights multiply."""
    spells, design = fit.matrix.spells, fit.matrix.design
    risk = spells.x @ fit.point.parameters[fit.slopes]
    if isinstance(fit.kernel, FullLikelihood) and fit.kernel.distribution.metric == "time":
        risk = -risk
    values, position = np.unique(risk, return_inverse=True)
    # Equal covariates can give sums that differ in the last digit.
    rank = np.cumsum(np.r_[0, np.diff(values) > 1e-12])[position]
    sets, weight = RiskSets(spells), spells.weight
    if not len(sets.dead):
        raise InputError(_NO_PAIRS)
    dead, outlived = sets.dead, sets.last.copy()
    outlived[dead] -= 1

    # The weight of each row's pairs, and of the concordant ones: as the survivor, then as the death.
    deaths = _Ranked(sets.slot, rank[dead], weight[dead])
    pairs, lower = deaths.before(outlived, rank) - deaths.before(sets.first, rank)
    concordant = pairs - lower
    entered, left = (
        _Ranked(slot, rank, weight).before(sets.slot + 1, rank[dead]) for slot in (sets.first, outlived)
    )
    pairs[dead] += (entered - left)[0]
    concordant[dead] += (entered - left)[1]

    if (total := weight @ pairs) < 1e-9 * weight.min() ** 2:
        raise InputError(_NO_PAIRS)
    share = weight @ concordant / total
    influence = 2 * (concordant - share * pairs) / total
    variance = spells.count @ influence**2 if design is None else design.covariance(influence[:, None])[0, 0]
    lower, upper = np.clip(normal_limits(share, np.sqrt(variance), fit.model.level), 0, 1)
    return pd.DataFrame([{"concordance": share, "se": np.sqrt(variance), "lower": lower, "upper": upper}])


class _Ranked:
    """Weighted points, each with a slot and a rank."""

    def __init__(self, slot: np.ndarray, rank: np.ndarray, weight: np.ndarray) -> None:
        order = np.argsort(slot, kind="stable")
        self.slot, self.rank, self.weight = slot[order], rank[order], weight[order]

    def before(self, slot: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """For each query, the weight in earlier slots: all, and that of lower rank with half of the ties.

        The ranks are split bit by bit (a wavelet matrix), so n queries on n points take O(n log n).
        """
        ranks, weights = self.rank, self.weight
        span = np.array([0 * slot, np.searchsorted(self.slot, slot)])

        def total(values: np.ndarray) -> np.ndarray:
            start, stop = np.r_[0, np.cumsum(values)][span]
            return stop - start

        everything, lower = total(weights), np.zeros(len(slot))
        for bit in reversed(range(int(max(ranks.max(), rank.max())).bit_length())):
            low, asks_high = (ranks >> bit) & 1 == 0, (rank >> bit) & 1 == 1
            lower += asks_high * total(weights * low)
            lows = np.r_[0, np.cumsum(low)]
            span = np.where(asks_high, lows[-1] + span - lows[span], lows[span])
            ranks, weights = np.r_[ranks[low], ranks[~low]], np.r_[weights[low], weights[~low]]
        return np.array([everything, lower + total(weights) / 2])
