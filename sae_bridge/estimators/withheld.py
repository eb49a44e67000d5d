"""A result by area without its small cells."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError
from sae_bridge.estimators.estimates import apply_method
from sae_bridge.estimators.flags import HIGH_CV, NEWER_ONLY, NOT_SAMPLED, OLDER_ONLY
from sae_bridge.estimators.gaps import WHOLE_SAMPLE
from sae_bridge.estimators.methods import EVERY_METHOD
from sae_bridge.estimators.moments import Moments
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.estimators.sample import KnownAreas, StackedSample
from sae_bridge.estimators.tables import area_rows
from sae_bridge.flags import Flag, flag_column
from sae_bridge.notes import Note, Topic, collecting
from sae_bridge.numeric.arrays import Bools
from sae_bridge.parts import load
from sae_bridge.withholding import PREDICTED, WITHHELD, blanked, hidden_areas, too_small

if TYPE_CHECKING:
    from sae_bridge.estimators.results import DomainResult

MERGED = Flag("small post-strata merged")
FROM_THE_REST = Flag("from the records that are not withheld")
REFITTED = Flag("fitted without the withheld areas")
FROM_POST_STRATA = Flag("from the post-strata alone")
NO_LIMITS = Flag("limits withheld")

_ERRORS = ["se", "lower", "upper", "cv", "se_design"]
_PREDICTED = ["estimate", "se", "lower", "upper", "cv", "exceedance"]
_RANKS = ["rank", "rank_lower", "rank_upper"]


def withheld_fields(result: "DomainResult", fewest: int) -> dict[str, Any]:
    """The fields that change. Each measure, group and survey has its own small cells."""
    prepared, options = result._prepared, result.options
    plain = (
        len(result.surveys) == 1 and prepared.sample.placed is None and not options.any_method("uses_classes")
    )
    if (
        plain
        and not options.measures[0].estimator
        and not too_small([*result.table["n"], *result.overall["n"]], fewest).any()
    ):
        return {}
    copy = _Copy(result, fewest)
    for measure in options.measures:
        everyone = Occasions(prepared.sample, prepared.geography, measure, options)
        if not prepared.groups:
            copy.withhold(everyone, None)
        for code, (group, geography) in enumerate(prepared.groups.items()):
            copy.withhold(everyone.of_group(code, geography), group)
    return copy.fields()


class _Copy:
    """The result's tables, notes and Fay–Herriot fits, as cells are taken out of them."""

    def __init__(self, result: "DomainResult", fewest: int) -> None:
        self.result, self.fewest, self.notes = result, fewest, result.notes
        self.models = dict(result._models)
        self.labels: dict[str, str | None] = {}
        self.tables = {name: getattr(result, name) for name in ("table", "overall", "regions", "change")}

    def withhold(self, occasions: Occasions, group: str | None) -> None:
        region, measure = occasions.geography.region, occasions.measure
        totals = [survey.whole.direct.n.item() for survey in occasions.surveys]
        found = [
            hidden_areas(survey.area.direct.n[0], self.fewest, region, total)
            for survey, total in zip(occasions.surveys, totals, strict=True)
        ]
        # [survey, area], [survey, region] and [survey].
        (areas, regions), wholes = map(np.array, zip(*found, strict=True)), too_small(totals, self.fewest)
        self.labels = {"indicator": measure.name, "group": group}
        if measure.estimator:
            self._extremes(occasions)
        if not (areas.any() or wholes.any() or occasions.options.any_method("uses_classes")):
            return

        if wholes.any():
            values = self.tables["overall"]["estimate"][self._rows("overall", wholes)].dropna()
            quoted = [f" {text} " for value in values for text in (measure.shown(value), f"{value:.3g},")]
            self.notes = tuple(note for note in self.notes if not any(text in note for text in quoted))
            self._blank("overall", wholes)
            if occasions.two:
                overall = self.tables["overall"]
                overall["p_change"] = overall["p_change"].mask(self._rows("overall", True))
        self._blank("change", areas.any(axis=0) | wholes.any())
        self._blank("regions", regions[-1], "direct")
        others = Moments(_without(occasions, areas))
        for name in occasions.options.methods:
            method = EVERY_METHOD[name]
            used = slice(0 if method.uses_older else -1, None)
            hidden = areas[used].any(axis=0) | wholes[used].any()
            if method.adjustment == "synthetic":
                hidden |= regions[used, region].any(axis=0)
            if method.posterior:
                self._blank("regions", regions.any(axis=0) | wholes.any(), name)
            if method.uses_classes:
                self._by_post_strata(occasions, name, np.asarray(hidden))
            elif (rows := self._blank("table", hidden, name)).any() and name != "direct":
                self._predict(others, name, rows)

    def _extremes(self, occasions: Occasions) -> None:
        """A quantile and its limits are records' own values. Near either end, they point to a person."""
        for name, domains in (("overall", "whole"), ("regions", "region"), ("table", "area")):
            if not len(self.tables[name]):
                continue
            with collecting():
                depths = load(occasions.measure.estimator)(occasions, domains).depths
            if not depths:
                return
            hidden = self._blank(name, depths["estimate"] < self.fewest)
            if (rows := self._rows(name, depths["limits"] < self.fewest) & ~hidden).any():
                self.tables[name] = _without_errors(self.tables[name], rows)
                text = (
                    f"A quantile is one record's value. It is withheld unless {self.fewest} records lie at "
                    "or beyond it on each side, and so are its limits, with the standard errors."
                )
                self.notes = (*self.notes, Note(text, Topic.SAVED))

    def _rows(self, name: str, chosen: Any, method: str | None = None) -> Bools:
        """`chosen`, spread over a table's rows of this measure and group."""
        table = self.tables[name]
        own = np.ones(len(table), bool)
        for column, value in (self.labels | {"method": method}).items():
            if value is not None and column in table:
                own &= (table[column].astype(str) == value).to_numpy()  # numbered groups too
        own[own] = chosen if np.ndim(chosen) == 0 else chosen[: own.sum()]
        return own

    def _blank(self, name: str, hidden: Any, method: str | None = None) -> Bools:
        """Returns the rows that lost their values. One with no records and no estimate has none to lose."""
        table, rows = self.tables[name], self._rows(name, hidden, method)
        if "n" in table:
            rows &= ((table["n"] > 0) | table["estimate"].notna()).to_numpy()
        self.tables[name] = blanked(table, rows)
        return rows

    def _fill(self, rows: Bools, again: pd.DataFrame, flags: dict[Flag, Any]) -> None:
        """Put a method's estimates from `again` in these rows, with `flags` for each of them."""
        table = self.tables["table"].copy()
        values, found = again.filter(_PREDICTED), again["estimate"].notna().to_numpy()
        table.loc[rows, list(values)] = values.to_numpy(float)
        flags = {flag: found & on for flag, on in (flags | {HIGH_CV: HIGH_CV.on(again["flag"])}).items()}
        table.loc[rows, "flag"] = flag_column(flags, table["flag"][rows])
        self.tables["table"] = table

    def _predict(self, others: Moments, name: str, rows: Bools) -> None:
        """The method again, on the `others` alone. Its ranks replace all, as a gap would show a place."""
        own, group = self._rows("table", True, name), self.labels["group"]
        again = pd.DataFrame(index=range(own.sum()))
        if name == "fay-herriot":
            self.models.pop(group, None)
        # With too little left for the method, the rows stay blank.
        with suppress(InputError):
            if others.occasions.newer.whole.direct.n.item() >= self.fewest:
                estimates = apply_method(others, name, others.occasions.options)
                again = area_rows(others.for_method(name).occasions, name, estimates, self.result.areas)
                self.models |= {} if estimates.fit is None else {group: estimates.fit}
                if name == "fay-herriot":
                    self._refitted(own & ~rows, again[~rows[own]])
                new, had = again[rows[own]], self.tables["table"]["n"].to_numpy()[rows]
                left = new["n"].to_numpy()
                flags = {flag: flag.on(new["flag"]) for flag in (OLDER_ONLY, NEWER_ONLY)}
                flags[FROM_THE_REST] = ((left > 0) | (had == 0)) & ~flags[OLDER_ONLY] & ~flags[NEWER_ONLY]
                self._fill(rows, new, {PREDICTED: (left == 0) & (had > 0)} | flags)
        if "rank" in (table := self.tables["table"]):
            table[_RANKS] = table[_RANKS].astype(float)
            table.loc[own, _RANKS] = again.reindex(columns=_RANKS).to_numpy(float)

    def _refitted(self, rows: Bools, again: pd.DataFrame) -> None:
        """The other areas' effects and the withheld ones add up to 0, so those areas take the new fit too."""
        table = self.tables["table"].copy()
        table.loc[rows, "flag"] = flag_column({NOT_SAMPLED: table["n"][rows] == 0})
        self.tables["table"] = table
        self._fill(rows, again, {REFITTED: True})
        text = "The saved Fay–Herriot model was fitted without the withheld areas, so it differs a little."
        self.notes = (*self.notes, Note(text, Topic.SAVED))

    def _by_post_strata(self, occasions: Occasions, name: str, hidden: Bools) -> None:
        """The estimates give each post-stratum's total, so small ones are merged with the next smallest."""
        direct, sizes = occasions.newer.area.direct, occasions.geography.class_sizes
        assert sizes is not None
        classes = occasions.sample.variables["class"]
        n = np.bincount(classes[direct.subsample.rows], direct.subsample.weight > 0, sizes.shape[1])
        # Together, those totals are that of all areas. Less the whole sample's, they give the rest.
        if too_small([n.sum(), occasions.newer.whole.direct.n.item() - n.sum()], self.fewest).any():
            self._blank("table", True, name)
            return
        if (small := hidden_areas(n, self.fewest)[0]).any():
            into = np.where(small, small.argmax(), np.arange(len(n)))
            sample = replace(
                occasions.sample, variables={**occasions.sample.variables, "class": into[classes]}
            )
            occasions = _again(
                occasions, sample, replace(occasions.geography, class_sizes=sizes @ np.eye(len(n))[into])
            )

        def estimated(method: str) -> pd.DataFrame:
            estimates = apply_method(Moments(occasions), method, occasions.options)
            return area_rows(occasions, method, estimates, self.result.areas)

        if small.any():
            table, own, again = self.tables["table"].copy(), self._rows("table", True, name), estimated(name)
            columns = list(again.filter([*_PREDICTED, "se_design"]))
            table.loc[own, columns] = again[columns].to_numpy(float)
            table.loc[own, "flag"] = flag_column({MERGED: np.ones(len(again), bool)}, again["flag"])
            self.tables["table"] = table
        if (rows := self._blank("table", hidden, name)).any():
            synthetic = estimated("post-stratified-synthetic")[rows[self._rows("table", True, name)]]
            self._fill(rows, synthetic, {FROM_POST_STRATA: True, MERGED: small.any()})

    def fields(self) -> dict[str, Any]:
        if all(table is getattr(self.result, name) for name, table in self.tables.items()):
            return {}
        for name in ("table", "regions", "overall"):
            if "flag" in (table := self.tables[name]):
                unsampled = (table["n"] == 0).to_numpy() & ~NOT_SAMPLED.on(table["flag"])
                self.tables[name] = table.assign(flag=flag_column({NOT_SAMPLED: unsampled}, table["flag"]))
        gaps = self.result.gaps
        if len(gaps):
            gaps = _without_errors(gaps, self._in_gaps(gaps, NO_LIMITS))
            gaps = blanked(gaps, self._in_gaps(gaps, WITHHELD, MERGED, REFITTED))
        return self.tables | {"gaps": gaps, "notes": self.notes, "_models": self.models}

    def _in_gaps(self, gaps: pd.DataFrame, *marks: Flag) -> Bools:
        """The gaps with a side that has one of these flags."""
        newest = self.tables["overall"].drop_duplicates(["indicator", "group"], keep="last")
        rows = pd.concat([newest.assign(area=WHOLE_SAMPLE, method="direct"), self.tables["table"]])
        keys = ["indicator", "method", "area"]
        flags = rows["flag"].fillna("")
        hidden = pd.MultiIndex.from_frame(
            rows.loc[np.any([mark.on(flags) for mark in marks], axis=0), [*keys, "group"]]
        )
        sides = [
            pd.MultiIndex.from_frame(gaps[[*keys, side]]).isin(hidden) for side in ("group", "reference")
        ]
        return sides[0] | sides[1]


def _without_errors(table: pd.DataFrame, rows: Bools) -> pd.DataFrame:
    if not rows.any():
        return table
    errors = {name: values.mask(rows) for name, values in table.filter(_ERRORS).items()}
    return table.assign(**errors, flag=flag_column({NO_LIMITS: rows}, table.get("flag")))


def _without(occasions: Occasions, areas: Bools) -> Occasions:
    """The same design, in which the records of these `areas` [survey, area] weigh nothing."""
    sample = occasions.sample
    counts = ~areas[np.where(np.arange(len(sample.area)) < sample.older, 0, -1), sample.area]
    if sample.placed is not None:
        counts |= ~sample.placed
    return _again(occasions, replace(sample, weight=sample.weight * counts), occasions.geography)


def _again(occasions: Occasions, sample: StackedSample, geography: KnownAreas) -> Occasions:
    others = Occasions(sample, geography, occasions.measure, occasions.options)
    return others if occasions.group is None else others.of_group(occasions.group, geography)
