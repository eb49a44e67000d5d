"""Estimates joined with populations: benchmarking to a total, and counts of people."""

import os
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.fay_herriot.estimates import AreaLevelFit
from sae_bridge.analyses.fay_herriot.rows import Rows
from sae_bridge.analyses.fay_herriot.transforms import TRANSFORMS
from sae_bridge.areas.keyed import Areas
from sae_bridge.errors import InputError, listing
from sae_bridge.files.tables import Table, label, labels, match_column, numbers
from sae_bridge.notes import note
from sae_bridge.numeric.intervals import coefficient_of_variation, normal_limits
from sae_bridge.provenance import Call

# A target this many times the estimates' own mean, or as much below it, is in another unit.
_OTHER_UNIT = 3


def counts(fit: AreaLevelFit, population: Any) -> tuple[pd.DataFrame, Call]:
    table = fit.table
    rows = Rows.of(table)
    note("The populations count as exact.")
    people, population = _populations(fit, population, rows)
    rows.refuse(
        _no_proportion(table),
        "Counts need proportions, but the direct estimate is outside 0 to 1",
        "For percentages, divide the estimates and standard errors by 100, and fit again. For logits, "
        "give the proportions with transform='logit'.",
    )
    shares = table[["estimate", "lower", "upper"]].to_numpy().T
    (estimate, lower, upper) = _in_people(shares, people, rows)
    se = people * table["se"].to_numpy()
    columns = {"population": people, "prevalence": shares[0], "estimate": estimate, "se": se}
    columns |= {
        "lower": lower,
        "upper": upper,
        "cv": coefficient_of_variation(se, estimate),
        "flag": table["flag"],
    }
    call = Call.of(".counts", {"self": fit}, {"population": population})
    return pd.DataFrame(rows.columns() | columns), call


def benchmark(
    fit: AreaLevelFit, population: Any, mean: Any, total: Any, by: str | None, method: str
) -> tuple[pd.DataFrame, Call]:
    if mean is not None and total is not None:
        raise InputError("Give the target as mean or as total, not both.")
    table, model, data = fit.table, fit.model_scale, Table(fit.data, "the fit's data")
    rows, before = Rows.of(table), table["estimate"].to_numpy()
    note("The target and the populations count as exact. Each area's squared change is added to its MSE.")
    people, population = _populations(fit, population, rows)
    recorded = {"population": population, "mean": None, "total": None, "by": by, "method": method}
    group = np.full(len(table), "all areas") if by is None else np.asarray(labels(data, by, "by"))
    keys = [group] if rows.occasion is None else [group, rows.occasion]

    def within(values: np.ndarray, summary: str = "sum") -> np.ndarray:
        return pd.Series(values).groupby(keys).transform(summary).to_numpy()

    # A saved fit may have blank rows. The others of their group then meet the same mean as the whole.
    known, whole = ~np.isnan(before), within(people)
    size = np.where(known, within(people * known), np.nan)
    rows.refuse(size == 0, "The whole group's population is 0", "Correct it.")
    if mean is None and total is None:
        rows.refuse(
            known & table["direct"].isna().to_numpy(),
            "There is no direct estimate",
            "Give a mean or a total.",
        )
        target = within(people * table["direct"].to_numpy()) / size
        note("With no target given, it is the population-weighted mean of the direct estimates.")
    else:
        keyword, given = ("mean", mean) if total is None else ("total", total)
        target, recorded[keyword] = _targets(keyword, given, data, rows, group, by)
        rows.refuse(
            within(target, "min") != within(target, "max"), f"The {keyword} varies in the group", "Give one."
        )
        target = target if total is None else target / whole
    current = within(people * before) / size
    if method == "ratio":
        signs = (before < 0) | (current <= 0) | (target <= 0)
        rows.refuse(
            signs, "A ratio needs positive estimates and targets, which fails", "Use method='difference'."
        )
    # The gap is shared out in proportion to this.
    share = {"ratio": before, "difference": np.ones(len(before)), "mse": table["mse"].to_numpy()}[method]
    share = np.where(known, share, np.nan)
    rows.refuse(
        known & (within(people * share) == 0), "Every MSE in the group is 0", "Use method='difference'."
    )
    after = before + (target - current) * share * size / within(people * share)
    transform = TRANSFORMS[fit.options.transform]
    with np.errstate(all="ignore"):
        eta = transform.forward(after)
    rows.refuse(
        known & ~np.isfinite(eta),
        f"Benchmarking leaves the range of the {fit.options.transform}",
        "Check that the target is on the estimates' scale: mean= is a proportion, total= a number of people.",
    )
    if mean is not None or total is not None:
        se = np.sqrt(within(people**2 * table["mse"].to_numpy())) / size
        low, high = table["direct"].agg(["min", "max"])
        # Values of both signs have no natural zero, so a ratio says nothing of their unit.
        far = (
            (target < low) | (target > high)
            if low < 0
            else np.maximum(target, current) > _OTHER_UNIT * np.minimum(target, current)
        )
        if (far := far & (np.abs(target - current) > 4 * se)).any():
            raise InputError(
                f"The target for {listing(pd.unique(group[far]))} is a mean of {target[far][0]:.4g}, and the "
                f"estimates average {current[far][0]:.4g}. Give mean= in the estimates' unit, or total= as "
                "their sum over the population. If the target is meant, scale the direct estimates and their "
                "errors to it, and fit again."
            )
    mse = table["mse"].to_numpy() + (after - before) ** 2
    change = eta - transform.forward(before)
    eta_mse = model["mse"].to_numpy() + change**2
    if fit.options.bias_correction:
        # The correction moves an estimate, but not the law that gives its limits.
        eta = model["estimate"].to_numpy() + change
    lower, upper = transform.inverse(normal_limits(eta, np.sqrt(eta_mse), fit.options.level))
    columns = rows.columns() | ({} if by is None else {"group": group})
    columns |= {
        "population": people,
        "unbenchmarked": before,
        "target": target,
        "estimate": after,
        "mse": mse,
    }
    columns |= {
        "se": mse**0.5,
        "lower": lower,
        "upper": upper,
        "cv": coefficient_of_variation(mse**0.5, after),
    }
    if _no_proportion(table).any():
        note("No counts of people are given, as the estimates are not proportions.")
    else:
        counted = _in_people(np.array([after, lower, upper]), people, rows)
        columns |= dict(zip(("count", "count_lower", "count_upper"), counted, strict=True))
    call = Call.of(".benchmark", {"self": fit}, recorded)
    return pd.DataFrame(columns | {"flag": table["flag"]}), call


def _no_proportion(table: pd.DataFrame) -> np.ndarray:
    return ((table["direct"] < 0) | (table["direct"] > 1)).to_numpy()


def _in_people(shares: np.ndarray, people: np.ndarray, rows: Rows) -> np.ndarray:
    """Estimates and their limits as counts, and a note if any had to be cut."""
    cut = (shares.min(axis=0) < 0) | (shares.max(axis=0) > 1)
    remark = f"A count or its limit was cut to between 0 and the population for {rows.named(cut)}."
    if cut.any():
        note(remark)
    return people * shares.clip(0, 1)


def _populations(fit: AreaLevelFit, given: Any, rows: Rows) -> tuple[np.ndarray, Any]:
    """Each row's population, and the argument as run.json keeps it."""
    data = Table(fit.data, "the fit's data")
    if isinstance(given, pd.Series) and isinstance(given.index, pd.RangeIndex) and 0 in given:
        raise InputError("Populations are matched by name. Index the Series by area, or name its column.")
    if _is_column(given, data):
        people = numbers(data, given, "population", checked=True)
    else:
        people, given = _by_name(given, "population", rows.area, fit.options.area)
    rows.refuse(~(people >= 0), "The population is missing or negative", "Give one for every area.")
    return people, given


def _targets(
    keyword: str, given: Any, data: Table, rows: Rows, group: np.ndarray, by: str | None
) -> tuple[np.ndarray, Any]:
    """Each row's target, and the argument as run.json keeps it."""
    single = isinstance(given, Real)
    if _is_column(given, data):
        target = numbers(data, given, keyword, checked=True)
    elif rows.occasion is not None and (by is not None or single):
        raise InputError(f"Each occasion needs its own {keyword}. Name a column that holds it.")
    elif not single and (by is not None or rows.occasion is not None):
        target, given = _by_name(given, keyword, group if rows.occasion is None else rows.occasion, by)
    elif single and by is None:
        target = np.full(len(group), given := float(given))
    else:
        raise InputError(
            f"{keyword} must be a column; or a number, without by; or a table keyed by the groups of by."
        )
    rows.refuse(~np.isfinite(target), f"There is no {keyword} to meet", "Give one for every group.")
    return target, given


def _is_column(given: Any, data: Table) -> bool:
    """Text names a column of the data, or else a file."""
    return isinstance(given, str) and bool(
        match_column(list(data.frame), given, data.name) or not os.path.isfile(os.path.expanduser(given))
    )


def _by_name(
    given: Any, keyword: str, keys: np.ndarray, title: str | None
) -> tuple[np.ndarray, dict[str, float]]:
    """The number for each of `keys`, which may repeat: as an array, and by name."""
    place, distinct = pd.factorize(keys)
    names = distinct.tolist() if distinct.dtype.kind == "O" else list(map(label, distinct))
    areas = Areas(names, ["area", title])
    values = areas.numbers(given, keyword, [keyword])
    return values[place], dict(zip(areas.names, values.tolist(), strict=True))
