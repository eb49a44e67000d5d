"""The tables of studies and cross-validations as people read them: rounded, and in the measure's unit."""

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.rates import options as rates
from sae_bridge.estimators.measure import Measure
from sae_bridge.estimators.options import DomainOptions


def decimals(values: pd.Series) -> int:
    """Enough for three digits of a typical value."""
    usable = values[np.isfinite(values) & (values != 0)].abs()
    return int(np.clip(2 - np.floor(np.log10(usable.median())), 0, 12)) if len(usable) else 1


def in_unit(measure: Measure, value: float) -> str:
    """Such as '15.9 per 1,000'."""
    return f"{value * measure.per:z,.{decimals(pd.Series([value * measure.per]))}f} {measure.unit}".strip()


def titled(what: str, measure: Measure) -> str:
    return f"{what}: {named(measure)}" + (f", {measure.unit}" if measure.unit else "")


def named(measure: Measure) -> str:
    """Its title within a sentence. A variable's name keeps its capitals."""
    return measure.title[:1].lower() + measure.title[1:]


def cells(rows: pd.DataFrame, name: str, scale: float, digits: int, unit: str = "") -> list[str]:
    return ["" if pd.isna(value) else f"{value * scale:z,.{digits}f}{unit}" for value in rows[name]]


def _with_errors(rows: pd.DataFrame, name: str, scale: float, digits: int) -> list[str]:
    values, errors = (cells(rows, column, scale, digits) for column in (name, f"{name}_mcse"))
    return [f"{v} ±{error}" if v and error else v for v, error in zip(values, errors, strict=True)]


def accuracy(rows: pd.DataFrame, labels: list[str], measure: Measure) -> pd.DataFrame:
    """Bias stands beside the CV, so that a low CV is never read alone."""
    shown = rows[labels].dropna(axis=1, how="all").reset_index(drop=True)
    per, digits = measure.per, decimals(rows["rmse"] * measure.per)
    shown["RMSE"] = _with_errors(rows, "rmse", per, digits)
    shown["bias"] = _with_errors(rows, "bias", per, digits)
    shown["bias²/MSE"] = cells(rows, "bias_share", 100, 0, "%")
    if not measure.signed:
        shown["CV"] = cells(rows, "cv_mean", 100, 0, "%")
    shown["efficiency"] = cells(rows, "efficiency", 1, 2)
    shown["coverage %"] = _with_errors(rows, "coverage", 100, 1)
    shown["width"] = cells(rows, "width", per, max(digits - 1, 0))
    if rows["missing"].any():
        shown["missing"] = cells(rows, "missing", 100, 1, "%")
    if rows["failed"].any():
        shown["failed"] = rows["failed"].to_numpy()
    return shown


def spread_of_cv(rows: pd.DataFrame) -> pd.DataFrame:
    parts = ("min", "q1", "median", "mean", "q3", "max")
    spread = {part: cells(rows, f"cv_{part}", 100, 1, "%") for part in parts}
    return pd.DataFrame({"method": rows["method"].to_numpy(), **spread})


def with_risk(options: DomainOptions) -> str:
    """The quantity within a sentence, with the way that mortality is measured."""
    risk = f" ({rates.RISK_NAMES[options.risk]})" if isinstance(options, rates.MortalityOptions) else ""
    return named(options.measures[0]) + risk


def described(options: DomainOptions) -> str:
    """The line of a printed result that says how estimates were made."""
    intervals = f"Intervals: {options.level * 100:g}%"
    if isinstance(options, rates.MortalityOptions):
        return f"Period: {options.period_in_words()}. Risk: {rates.RISK_NAMES[options.risk]}. {intervals}"
    where = getattr(options, "where", None)
    return f"Where: {where}. {intervals}" if where else intervals
