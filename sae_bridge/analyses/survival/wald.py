"""Wald limits and tests, which allow for a term that rests on few clusters or deaths.

A sandwich is a sum of squares over the clusters. Where few of them bear on a coefficient it is noisy and
too small. docs/methods/survival.md defines the effective degrees of freedom that measure this.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse, stats

from sae_bridge.analyses.survival.cohort import Cohort
from sae_bridge.analyses.survival.spells import Spells
from sae_bridge.errors import listing
from sae_bridge.notes import note
from sae_bridge.numeric.grouped import cross_product, row_blocks, sum_by
from sae_bridge.numeric.intervals import t_limits
from sae_bridge.numeric.newton import invert, quadratic_form

# Under ORDINARY degrees of freedom, the sandwich is raised too. Under TOO_FEW there are no limits or tests.
ORDINARY, TOO_FEW = 10, 1

Test = tuple[float, int, float, float]  # chisq, df, p, ddf


@dataclass(frozen=True, eq=False)
class Support:
    """The effective numbers of clusters and of deaths behind each coefficient.

    `weighting` is the factor by which unequal weights alone raise its model-based variance.
    """

    clusters: np.ndarray
    deaths: np.ndarray
    weighting: np.ndarray
    design_degrees: int
    textbook: bool

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        spells: Spells,
        into: np.ndarray,
        expected: np.ndarray,
        design_degrees: int,
        contrasts: np.ndarray | None = None,
    ) -> "Support":
        """Satterthwaite's (Σv)²/Σv², where v is a cluster's or a death's part of a coefficient's variance.

        Each merged row's deaths are taken as Poisson, with the mean `expected`. The result is for the columns
        of `spells.x`, or for the rows of `contrasts` of their coefficients.
        """
        x, mass, groups = spells.x, spells.weight * expected, spells.baseline.max() + 1
        totals = np.maximum(np.bincount(spells.baseline, mass), 1e-300)[:, None]
        centres = sum_by(spells.baseline, x, groups, mass) / totals
        information = cross_product(x, mass) - centres.T @ (totals * centres)
        influence = np.linalg.pinv(information, hermitian=True)
        influence = influence if contrasts is None else influence @ contrasts.T
        w2 = cohort.people.weight**2
        second, fourth = np.bincount(into, w2), np.bincount(into, w2**2)
        squares, fourths = np.empty((len(x), influence.shape[1])), np.zeros(influence.shape[1])
        for rows in row_blocks(x):
            z2 = ((x[rows] - centres[spells.baseline[rows]]) @ influence) ** 2
            squares[rows] = expected[rows, None] * z2
            fourths += fourth[rows] @ (squares[rows] * z2)
        variance, of_clusters = second @ squares, np.zeros(len(fourths))
        if cohort.clustered:
            of_clusters = ((sparse.coo_array((w2, (cohort.psu, into))) @ squares) ** 2).sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            clusters, deaths = variance**2 / of_clusters, variance**2 / fourths
            return cls(
                clusters, deaths, variance / (spells.weight @ squares), design_degrees, cohort.textbook
            )

    def degrees(self, trend: bool) -> np.ndarray:
        """Satterthwaite's, less 1. A trend in time varies with the deaths' times as well as their number."""
        if self.textbook:
            return np.full(len(self.clusters), np.inf)
        with np.errstate(divide="ignore"):
            effective = 1 / (1 / self.clusters + 1 / (self.deaths if trend else 2 * self.deaths))
        return np.clip(np.nan_to_num(effective - 1), 0, self.design_degrees)

    def padded(self, before: int, after: int) -> "Support":
        """With further parameters, such as an intercept, on which the whole sample bears."""
        clusters, deaths, weighting = (
            np.pad(values, (before, after), constant_values=fill)
            for values, fill in ((self.clusters, np.inf), (self.deaths, np.inf), (self.weighting, 1))
        )
        return replace(self, clusters=clusters, deaths=deaths, weighting=weighting)


@dataclass(frozen=True, eq=False)
class Wald:
    """Estimates, their covariance, and the model-based one, which is the same without a design.

    `weighting` and `design_degrees` are the support's, and `ddf` is each estimate's degrees of freedom.
    """

    values: np.ndarray
    covariance: np.ndarray
    model_based: np.ndarray
    weighting: np.ndarray
    ddf: np.ndarray
    design_degrees: int | None

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        covariance: np.ndarray,
        model_based: np.ndarray,
        support: Support | None,
        *,
        trend: bool = False,
    ) -> "Wald":
        if support is None:
            ones = np.ones(len(values))
            return cls(values, covariance, model_based, ones, np.inf * ones, None)
        ddf = support.degrees(trend)
        return cls(values, covariance, model_based, support.weighting, ddf, support.design_degrees)

    def take(self, at: Sequence[int] | np.ndarray) -> "Wald":
        at, both = np.asarray(at, np.intp), np.ix_(at, at)
        matrices = self.covariance[both], self.model_based[both]
        return Wald(self.values[at], *matrices, self.weighting[at], self.ddf[at], self.design_degrees)

    def of_scores(self) -> "Wald":
        """Scores, with their information as `model_based`, as the estimates of one Newton step."""
        step = invert(self.model_based)
        covariance = step @ self.covariance @ step
        return replace(self, values=step @ self.values, covariance=covariance, model_based=step)

    def _small_sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The variance and the degrees of freedom of each estimate's t distribution."""
        own, few = np.diag(self.covariance), self.ddf < ORDINARY
        degrees = np.where(self.ddf < TOO_FEW, np.nan, self.ddf)
        unclustered = self.weighting * np.diag(self.model_based)
        variance = np.where(few, np.maximum(own * (1 + 1 / degrees), unclustered), own)
        return np.where(variance > 0, variance, np.nan), degrees

    def table(self, names: Sequence[str], level: float) -> pd.DataFrame:
        """`se` is the sandwich's own, even where the limits and p allow for a small sample."""
        own, (variance, degrees) = np.diag(self.covariance), self._small_sample()
        lower, upper = t_limits(self.values, np.sqrt(variance), degrees, level)
        table = pd.DataFrame(
            {
                "term": pd.Series(names, dtype=object),
                "estimate": self.values,
                "se": np.sqrt(np.where(own > 0, own, np.nan)),
                "lower": lower,
                "upper": upper,
                "p": 2 * stats.t.sf(abs(self.values) / np.sqrt(variance), degrees),
            }
        )
        return table.assign(ddf=self.ddf) if np.isfinite(self.ddf).any() else table

    def widened(self, reference: float) -> np.ndarray:
        """The covariance under which each estimate's p, from t on `reference` degrees, is its own p.

        What is added is positive semi-definite, so it can only make a joint test's statistic smaller.
        """
        if np.isinf(self.ddf).all():
            return self.covariance
        variance, degrees = self._small_sample()
        # Beyond these bounds the ratio of the two quantiles would be lost to rounding.
        t = np.clip(abs(self.values) / np.sqrt(variance), 1e-4, stats.t.isf(1e-15, degrees))
        needed = variance * (t / stats.t.isf(stats.t.sf(t, degrees), reference)) ** 2
        own, few = np.diag(self.covariance), self.ddf < ORDINARY
        # The ordinary estimates share one factor, as their additions would pile up in a term of many levels.
        factor = 1.0 if few.all() else np.fmax(needed[~few] / own[~few], 1).mean()
        lines = self.model_based[:, few] / np.diag(self.model_based)[few]
        return factor * self.covariance + (lines * np.fmax(needed - factor * own, 0)[few]) @ lines.T

    def test(self, *, hotelling: bool = True) -> Test:
        """That all are 0. Under a design, p is from Hotelling's F (Korn and Graubard 1990).

        The statistic is the sandwich's own. p leaves out the estimates that have no test by themselves.
        """
        d, q, ddf = self.design_degrees, len(self.values), float(self.ddf.min())
        if hotelling and d is not None and d < q:
            return np.nan, q, np.nan, ddf
        statistic = quadratic_form(self.values, self.covariance)
        tested = self.take(np.flatnonzero(self.ddf >= TOO_FEW))
        if np.isnan(statistic) or not (k := len(tested.values)):
            return statistic, q, np.nan, ddf
        if d is None or not hotelling:
            return (
                statistic,
                q,
                float(stats.chi2.sf(quadratic_form(tested.values, tested.widened(np.inf)), k)),
                ddf,
            )
        chisq = quadratic_form(tested.values, tested.widened(d))
        return statistic, q, float(stats.f.sf(chisq * (d - k + 1) / (d * k), k, d - k + 1)), ddf


def tabulate_tests(tests: Iterable[tuple[str, Test]], has_ddf: bool) -> pd.DataFrame:
    rows = [(name, *test) for name, test in tests]
    table = pd.DataFrame(rows, columns=["term", "chisq", "df", "p", "ddf"])
    return table.astype({"chisq": float, "p": float, "ddf": float}).drop(columns=[] if has_ddf else ["ddf"])


def rests_on_few(table: pd.DataFrame) -> pd.Series:
    """Which rows of a table of estimates or tests allow for a small sample."""
    return table.get("ddf", pd.Series(np.inf, table.index)) < ORDINARY


def note_small_sample(table: pd.DataFrame, what: str) -> None:
    """`what` names the table's rows, as in 'the log-rank test of'."""
    few = table[rests_on_few(table)]
    withheld = few["p"].isna()
    if not withheld.all():
        note(
            f"Few clusters or deaths bear on {what} {listing(few['term'][~withheld])}: there are under "
            f"{ORDINARY} effective degrees of freedom (ddf). Limits and p-values allow for that, and so "
            "differ much from those of R's survey."
        )
    if withheld.any():
        note(
            f"Too few clusters or deaths bear on {what} {listing(few['term'][withheld])} for limits or a "
            "p-value. Merge rare categories."
        )
