"""Survival tables as people read them."""

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.models import MODELS
from sae_bridge.analyses.survival.wald import rests_on_few
from sae_bridge.withholding import WITHHELD, flagged

TITLES = {name: model.title for name, model in MODELS.items()}


def fixed(values: pd.Series, digits: int) -> list[str]:
    return ["" if pd.isna(value) else f"{value:,.{digits}f}" for value in values]


def p_values(values: pd.Series) -> list[str]:
    return ["" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in values]


def with_limits(values: pd.Series, lower: pd.Series, upper: pd.Series) -> list[str]:
    def one(value: float) -> str:
        # A ratio for one day or one gram is close to 1, and needs more digits to show at all.
        return f"{value:.2g}" if not 0.1 <= value < 10_000 else f"{value:.{5 if narrow else 2}f}"

    texts = []
    for value, low, high in zip(values, lower, upper, strict=True):
        narrow = high - low < 0.03
        limits = "no limits" if np.isnan(low) else f"{one(low)} to {one(high)}"
        texts.append("" if np.isnan(value) else f"{one(value)} ({limits})")
    return texts


def risks(table: pd.DataFrame, are_births: bool) -> tuple[str, list[str]]:
    """A heading and its column: children's risk per 1,000, or else the percentage still free of the event."""
    parts = (
        table[["risk", "lower", "upper"]] * 1000
        if are_births
        else 100 - table[["risk", "upper", "lower"]] * 100
    )
    cells = zip(*(fixed(values, 0 if are_births else 1) for _, values in parts.items()), strict=True)
    heading = "risk per 1,000" if are_births else "event-free at the end (%)"
    return heading, [f"{value} ({low} to {high})" if low else value or WITHHELD for value, low, high in cells]


def times(table: pd.DataFrame, name: str) -> list[str]:
    """A column of times with their limits. A median or a limit of one may be not reached: NR."""

    def one(value: float) -> str:
        return "NR" if np.isnan(value) else f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"

    rows = table[[name, "lower", "upper"]].to_numpy(float)
    texts = [f"{one(at)} ({one(low)} to {one(high)})" if low >= 0 else one(at) for at, low, high in rows]
    return np.where(table.index.isin(flagged(table).index), "", texts).tolist()


def shown_coefficients(table: pd.DataFrame) -> pd.DataFrame:
    """`ddf` is shown only in the rows where it matters."""
    shown, few = table.assign(p=p_values(table["p"])), rests_on_few(table)
    if few.any():
        return shown.assign(ddf=fixed(table["ddf"].where(few), 1))
    return shown.drop(columns="ddf", errors="ignore")


def shown_tests(table: pd.DataFrame) -> pd.DataFrame:
    return shown_coefficients(table).assign(chisq=fixed(table["chisq"], 2))


def shown_ratios(table: pd.DataFrame, level: float) -> dict[str, pd.DataFrame]:
    """A table for each metric, by its caption: of `ratios`, or of `alone_and_joint()`."""
    shown = {}
    for metric, rows in table.groupby("metric"):
        columns = {"term": rows["term"].tolist()}
        for name, prefix in {"ratio": "", "alone": "alone_", "joint": "joint_"}.items():
            if name in rows:
                columns[name] = with_limits(rows[name], rows[f"{prefix}lower"], rows[f"{prefix}upper"])
                columns[f"p {prefix[:-1]}".strip()] = p_values(rows[f"{prefix}p"])
        columns |= {"flag": rows["flag"].tolist()} if "flag" in rows else {}
        shown[f"{metric} ratios with {100 * level:g}% limits"] = pd.DataFrame(columns)
    return shown


def shown_ph_checks(score: pd.DataFrame | None, log_time: pd.DataFrame | None) -> dict[str, pd.DataFrame]:
    shown = {} if score is None else {"Proportional hazards: score test": shown_tests(score)}
    if log_time is not None:
        shown["Proportional hazards: covariate × log time"] = shown_coefficients(log_time)
    return shown
