"""The result of one survival model."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from sae_bridge.analyses.survival import display, prediction, residuals
from sae_bridge.analyses.survival.cox import ph_tests
from sae_bridge.analyses.survival.estimate import Estimate, Specification, estimate
from sae_bridge.analyses.survival.inference.concordance import concordance
from sae_bridge.analyses.survival.inference.tables import alone_and_joint, nested_tests, refit
from sae_bridge.analyses.survival.residuals import CoxSnell
from sae_bridge.analyses.survival.withheld import hidden_terms, without_terms
from sae_bridge.errors import InputError, check_choice
from sae_bridge.options.shared import SEED
from sae_bridge.result import Overview, Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurvivalFit(Result):
    """A fitted survival model.

    coefficients    term, estimate, se, lower, upper, p: log ratios in `metric`, the intercept first
    ancillary       the same for the scale, the shape or the bands; `covariance` covers both tables
    ratios          term, metric, ratio, lower, upper, p: in each metric that the model has
    term_tests      term, chisq, df, p: Wald tests of whole terms
    loglik          with weights of mean 1; partial for Cox, and marginal with a frailty
    loglik_null     of the same model without covariates or frailty
    df              the number of parameters; `df_effective` replaces it in `aic` and `bic` under a design
    frailty         one row of variance, lower, upper, chisq, p; `frailties` has each group's. Else None

    Under a design, the tables of estimates and tests end in `ddf`, the effective degrees of freedom.
    """

    model: str
    metric: str
    level: float
    time_unit: str
    n: int
    deaths: int
    coefficients: pd.DataFrame
    ancillary: pd.DataFrame
    covariance: pd.DataFrame
    ratios: pd.DataFrame
    term_tests: pd.DataFrame
    loglik: float
    loglik_null: float
    df: int
    df_effective: float
    aic: float
    bic: float
    frailty: pd.DataFrame | None
    frailties: pd.DataFrame | None
    _estimate: Estimate
    _fitter: Any

    @property
    def frailty_variance(self) -> float | None:
        return None if self.frailty is None else float(self.frailty["variance"].iloc[0])

    @cached_property
    def fitter(self) -> Any:
        """The fitted lifelines fitter; None for Breslow's ties and for frailty, which lifelines lacks.

        It saw merged rows, and its standard errors and criteria ignore the design.
        """
        if self._fitter is not None or not self._estimate.model.in_lifelines:
            return self._fitter
        _, fitter, notes = self._estimate.through_lifelines()
        for note in notes:
            warnings.warn(note, stacklevel=3)
        return fitter

    @cached_property
    def _cox(self) -> Estimate:
        """Proportional hazards are a matter of the data, so any model's are checked on Cox's."""
        own = self._estimate
        return (
            own if self.model == "cox" else estimate(own.matrix, Specification("cox", "hazard", self.level))
        )

    def alone_and_joint(self) -> pd.DataFrame:
        """Each covariate's ratios by itself, on the same rows, beside those of this model."""
        return alone_and_joint(self._estimate)

    def anova(self, smaller: "str | SurvivalFit") -> pd.DataFrame:
        """Likelihood-ratio and Wald tests against a model nested in this one: test, chisq, df, p.

        `smaller` is a formula, which is fitted to the same rows, or a fit of the same rows and options.
        """
        if isinstance(smaller, str):
            return nested_tests(self._estimate, refit(self._estimate, smaller, self.model))
        if not isinstance(smaller, SurvivalFit):
            raise InputError(f"anova takes a formula or a fit, not a {type(smaller).__name__}.")
        formula = smaller._estimate.matrix.cohort.formula.text
        same = refit(self._estimate, formula, smaller.model)
        if smaller.n != self.n or abs(same.point.loglik - smaller.loglik) > 1e-6 * (1 + abs(smaller.loglik)):
            raise InputError(
                f"The two fits, of {self.n:,} and {smaller.n:,} rows, differ in their rows or options. "
                f"To fit the smaller on this one's, give its formula: anova({formula!r})."
            )
        return nested_tests(self._estimate, same)

    def concordance(self) -> pd.DataFrame:
        """Harrell's C, the share of pairs that the covariates put in order: concordance, se, lower, upper."""
        return concordance(self._estimate)

    def cox_snell(self, *, seed: int = 0) -> CoxSnell:
        """The residuals, their curve and its distance. `seed` places each death within its interval."""
        return residuals.cox_snell(self._estimate, SEED.check("seed", seed))

    def residuals(self) -> pd.DataFrame:
        """row, time, event, linear_predictor, martingale, deviance. The data's first row is 1."""
        return residuals.residual_table(self._estimate)

    def hazards(self) -> pd.DataFrame:
        """time, observed, fitted. Cox's model has no hazard curve, so its `fitted` is missing."""
        return residuals.hazard_table(self._estimate)

    def schoenfeld(self) -> pd.DataFrame:
        """Scaled Schoenfeld residuals: term, row, time, residual, smooth (its mean in a band), estimate."""
        return ph_tests.schoenfeld_table(self._cox)

    def ph_test(self, terms: bool = True, *, transform: str = "km") -> pd.DataFrame:
        """The score test of proportional hazards: term, chisq, df, p. The last row is the global test."""
        check_choice("transform", transform, ph_tests.TRANSFORMS)
        return ph_tests.score_test(self._cox, terms, transform)

    def time_interactions(self) -> pd.DataFrame:
        """The coefficients of covariate × log(t + ½ unit), which are 0 under proportional hazards."""
        return ph_tests.time_interactions(self._cox)

    def predict(self, data: Any, times: Any) -> pd.DataFrame:
        """Survival, risk F(t) = P(T < t) and hazard, with limits, for each row of covariates and time."""
        return prediction.predict(self._estimate, data, times)

    def median(self, data: Any) -> pd.DataFrame:
        """The median time, with limits, for each row of covariates. Where there is none, a flag says so."""
        return prediction.median(self._estimate, data)

    def tables(self) -> dict[str, pd.DataFrame]:
        names = ("ancillary", "ratios", "term_tests", "frailty", "frailties")
        others = {name: table for name in names if (table := getattr(self, name)) is not None and len(table)}
        criteria = ("n", "deaths", "loglik", "loglik_null", "df", "df_effective", "aic", "bic")
        fit = pd.DataFrame([{name: getattr(self, name) for name in ("model", "metric", *criteria)}])
        return {"estimates": self.coefficients, **others, "fit": fit}

    def _withheld(self, fewest: int) -> dict[str, Any]:
        """Frailties are never saved, as each stands beside a mother's or a household's ID."""
        hidden = hidden_terms(self._estimate.matrix, fewest)
        changes: dict[str, Any] = without_terms(self, ("coefficients", "ratios", "term_tests"), hidden)
        return changes if self.frailties is None else changes | {"frailties": None}

    def overview(self) -> Overview:
        cohort, model = self._estimate.matrix.cohort, self._estimate.model
        title, columns = f"{display.TITLES[self.model]} model: {cohort.formula.text}", cohort.records.columns
        details = [f"{model.ties.title()}'s ties"] * (self.model == "cox")
        if "baseline_by" in columns:
            details.append(f"a baseline for each {columns['baseline_by']}")
        if model.frailty:
            details.append(f"a gamma frailty shared within {columns['frailty']}")
        if self.model != "cox":
            intervals = (
                f"{cohort.nouns[1]}s in intervals" if cohort.people.in_interval.any() else "exact times"
            )
            details.append(
                f"{cohort.nouns[1]}s at the midpoints of their intervals" if cohort.midpoints else intervals
            )
        kind = "Log" if self.model != "cox" else "Marginal log" if model.frailty else "Partial log"
        criteria = (
            f"{kind}-likelihood {self.loglik:,.2f} ({self.loglik_null:,.2f} without covariates); "
            f"{'design-adjusted ' * cohort.has_design}AIC {self.aic:,.2f}, BIC {self.bic:,.2f}"
        )
        parameters = pd.concat([self.coefficients, self.ancillary], ignore_index=True)
        tables = {f"Coefficients: log {self.metric} ratios": display.shown_coefficients(parameters)}
        tables |= {name.capitalize(): t for name, t in display.shown_ratios(self.ratios, self.level).items()}
        if (self.term_tests["df"] > 1).any():
            tables["Wald tests of whole terms"] = display.shown_tests(self.term_tests)
        if self.frailty is not None:
            tables["Frailty, and the test that it has no variance"] = display.shown_tests(self.frailty)
        return Overview(title, (*cohort.facts(), f"With {', '.join(details)}", criteria), tables)
