"""From surveys and options to the parts of a result: every measure by every method."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError
from sae_bridge.estimators.effective_size import few_clusters
from sae_bridge.estimators.estimates import Estimates, apply_method
from sae_bridge.estimators.flags import NO_MODEL
from sae_bridge.estimators.gaps import Side, gap_rows
from sae_bridge.estimators.inputs.checks import check_benchmark, check_sample, check_sizes
from sae_bridge.estimators.inputs.prepare import Prepared, prepare
from sae_bridge.estimators.methods import EVERY_METHOD
from sae_bridge.estimators.moments import Moments
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.estimators.results import TABLES
from sae_bridge.estimators.tables import area_rows, overall_rows, region_rows, shown_statistic
from sae_bridge.notes import collecting, doubt, note, noted, reworded
from sae_bridge.parts import load
from sae_bridge.provenance import Call
from sae_bridge.survey.records import Survey, check_distinct

_TELLING_ROWS = 20
_NUMBERS = ("estimate", "se", "lower", "upper", "se_design")


def analyse(
    surveys: Sequence[Survey],
    options: DomainOptions,
    arguments: Mapping[str, Any],
    completed: Callable[[Prepared], Prepared] | None = None,
) -> dict[str, Any]:
    """The fields of a result, all but its call. `arguments` are the public function's.

    `completed` adds the inputs that only one analysis reads.
    """
    # Two tiny tables may be equal by chance, and revisited clusters allow for shared records.
    if options.any_method("uses_older") and not options.revisited and len(surveys[-1]) >= _TELLING_ROWS:
        check_distinct(surveys)
    prepared = prepare(surveys, options, **arguments)
    prepared = completed(prepared) if completed else prepared
    found = _Found(restricted=arguments.get("where") is not None)
    for measure in options.measures:
        occasions = Occasions(prepared.sample, prepared.geography, measure, options)
        check_sample(occasions, prepared.surveys, list(prepared.areas["area"]))
        if not prepared.groups:
            found.add(occasions, prepared, None)
        sides = [
            found.add_group(occasions.of_group(code, geography), prepared, group)
            for code, (group, geography) in enumerate(prepared.groups.items())
        ]
        for kind in zip(*sides, strict=True):
            found.rows["gaps"] += [gap_rows(side, kind[0], options) for side in kind[1:]]
    for text, groups in found.of_groups.items():
        everywhere = len(groups) == len(prepared.groups) > 1
        note(text if everywhere else reworded(text, f"{options.by} {', '.join(groups)}: {text}"))
    return {
        **{name: _joined(found.rows[name], columns) for name, columns in TABLES.items()},
        "surveys": prepared.surveys,
        "areas": prepared.areas,
        "covariates": prepared.covariates,
        "neighbours": prepared.geography.neighbours,
        "population": prepared.geography.population,
        "post_totals": prepared.post_totals,
        "options": options,
        "notes": noted(),
        "_fits": found.posteriors,
        "_models": found.models,
        "_prepared": prepared,
    }


def _joined(parts: list[pd.DataFrame], columns: list[str]) -> pd.DataFrame:
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=columns)


class _Found:
    """The rows of each table, the groups' notes and the fitted models, as they are made."""

    def __init__(self, *, restricted: bool) -> None:
        self.restricted = restricted
        self.of_groups: dict[str, dict[str, None]] = {}
        self.rows: dict[str, list[pd.DataFrame]] = {name: [] for name in TABLES}
        self.posteriors: dict[str, Any] = {}
        self.models: dict[str | None, Any] = {}

    def add_group(self, occasions: Occasions, prepared: Prepared, group: str) -> list[Side]:
        """As `add`, but the notes wait until it is known which groups share them."""
        with collecting() as notes:
            sides = self.add(occasions, prepared, group)
        for text in notes:
            self.of_groups.setdefault(text, {})[str(group)] = None
        return sides

    def add(self, occasions: Occasions, prepared: Prepared, group: str | None) -> list[Side]:
        """One measure in one group. Returns what gaps are taken from: the whole sample, then each method."""
        measure, options, areas = occasions.measure, occasions.options, prepared.areas

        def keep(table: str, rows: pd.DataFrame) -> pd.DataFrame:
            if group is not None:
                rows.insert(1, "group", group)
            self.rows[table].append(rows)
            return rows

        if measure.estimator:
            return [Side(keep(*found), None) for found in _own_rows(occasions, prepared)][:2]
        overall = keep("overall", overall_rows(occasions, prepared.surveys))
        check_sizes(occasions, restricted=self.restricted)
        if not prepared.benchmark_named:
            check_benchmark(occasions, *overall[["estimate", "se"]].iloc[-1])
        _note_change(overall, occasions)
        _note_one_cluster(occasions)
        sizes = occasions.geography.sizes
        size = sizes.sum() if measure.as_total and sizes is not None else 1
        sides = [Side(overall[-1:], shown_statistic(occasions, occasions.newer.whole), size)]
        moments, regional = Moments(occasions), set()
        for name in options.methods:
            own, estimates = moments.for_method(name).occasions, _estimates(moments, name)
            rows = keep("table", area_rows(own, name, estimates, areas))
            plain = name == "direct" and not (measure.as_total and own.geography.sizes is not None)
            sides.append(Side(rows, shown_statistic(own, own.newer.area) if plain else None))
            if "region" in areas and (kind := estimates.posterior is not None) not in regional:
                regional.add(kind)
                keep("regions", region_rows(own, name, estimates, areas))
            if not measure.as_total and (change := estimates.change()):
                keep("change", pd.DataFrame({"area": areas["area"], **change, "indicator": measure.name}))
            if terms := estimates.terms(occasions.geography.covariate_names):
                keep(
                    "model", pd.DataFrame([(measure.name, *term) for term in terms], columns=TABLES["model"])
                )
            if estimates.posterior is not None:
                self.posteriors[measure.name + ("" if group is None else f" | {group}")] = estimates.posterior
            if estimates.fit is not None:
                self.models[group] = estimates.fit
            note(*estimates.notes())
        return sides


def _own_rows(occasions: Occasions, prepared: Prepared) -> Iterator[tuple[str, pd.DataFrame]]:
    """The tables of a measure with its own estimator. The counts and labels are those of its mean."""
    estimator = partial(load(occasions.measure.estimator), occasions)

    def filled(rows: pd.DataFrame, estimates: Estimates) -> pd.DataFrame:
        numbers = {name: getattr(estimates, name)[0, : len(rows)] for name in _NUMBERS}
        return rows.assign(**numbers, **({"direct": numbers["estimate"]} if "direct" in rows else {}))

    by_area = estimator("area")
    yield "overall", filled(overall_rows(occasions, prepared.surveys), estimator("whole"))
    yield "table", filled(area_rows(occasions, "direct", by_area, prepared.areas), by_area)
    if "region" in prepared.areas:
        yield (
            "regions",
            filled(region_rows(occasions, "direct", by_area, prepared.areas), estimator("region")),
        )


def _estimates(moments: Moments, name: str) -> Estimates:
    """A group that is too small for a model keeps its rows, and does not cost the others theirs."""
    occasions = moments.occasions
    try:
        return apply_method(moments, name, occasions.options)
    except InputError as error:
        if occasions.group is None or not EVERY_METHOD[name].modelled:
            raise
        blank = np.full((1, occasions.geography.areas), np.nan)
        note(doubt(f"There are no {name} estimates. {error}"))
        return Estimates(blank, blank, blank, blank, blank, flags={NO_MODEL: np.isnan(blank)})


def recorded_call(function: str, arguments: Mapping[str, Any]) -> Call:
    # In a pair, one for each survey, a path would be taken for plain text.
    pairs = {
        name: [Path(part) if isinstance(part, str) else part for part in arguments[name]]
        for name in ("population", "post_totals")
        if isinstance(arguments[name], list | tuple)
    }
    return Call.of(function, {**arguments, **pairs})


def _note_change(overall: pd.DataFrame, occasions: Occasions) -> None:
    if not (occasions.options.any_method("two_occasions") and (p := overall["p_change"].iloc[-1]) < 0.05):
        return
    measure = occasions.measure
    older, newer = map(measure.shown, overall["estimate"])
    older = f"{older} {measure.unit}".strip()
    subject = "Risk" if measure.binomial else f"The {measure.wording.quantity}"
    note(
        f"{subject} is not the same on both occasions: overall {measure.name} is {older} in the older survey "
        f"and {newer} in the newer (p = {p:.2g}). Pooling assumes that it is, so the two-occasion estimates "
        "are biased for the newer period. method='smoothed' allows for a change."
    )


def _note_one_cluster(occasions: Occasions) -> None:
    if not (occasions.design.clustered and occasions.options.any_method("modelled")):
        return
    area = occasions.newer.area.direct
    clusters = area.clusters[area.clusters > 0]
    if not (few_clusters(area).all() and 2 * (clusters > 1).sum() < len(clusters) < area.n.sum() / 2):
        return
    text = (
        "Most areas have one cluster, and too few have several to tell differences between clusters from "
        "those between areas. All are taken as sampling error, so a model may pull the areas together too "
        "far, with intervals that are too short. Use larger areas, or check the column of clusters."
    )
    note(doubt(text))
