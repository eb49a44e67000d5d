"""A result by area without its small cells."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError
from sae_bridge.estimators.estimates import apply_method
from sae_bridge.estimators.flags import HIGH_CV
from sae_bridge.estimators.gaps import WHOLE_SAMPLE
from sae_bridge.estimators.methods import EVERY_METHOD
from sae_bridge.estimators.moments import Moments
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.estimators.tables import area_rows
from sae_bridge.flags import flag_column
from sae_bridge.numeric.arrays import Bools
from sae_bridge.withholding import WITHHELD, blanked, hidden_areas, predicted, too_small

if TYPE_CHECKING:
    from sae_bridge.estimators.results import DomainResult

_PREDICTED = ["estimate", "se", "lower", "upper", "cv", "exceedance"]
_RANKS = ["rank", "rank_lower", "rank_upper"]


def withheld_fields(result: "DomainResult", fewest: int) -> dict[str, Any]:
    """The fields that change. Each measure, group and survey has its own small cells."""
    prepared, options = result._prepared, result.options
    if len(result.surveys) == 1 and not too_small([*result.table["n"], *result.overall["n"]], fewest).any():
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
        if not (areas.any() or wholes.any()):
            return

        def marked(name: str, hidden: Any, method: str | None = None) -> Bools:
            """`hidden`, spread over the rows of this measure and group."""
            table = self.tables[name]
            own = np.ones(len(table), bool)
            for column, value in {"indicator": measure.name, "group": group, "method": method}.items():
                if value is not None and column in table:
                    own &= (table[column] == value).to_numpy()
            own[own] = np.broadcast_to(hidden, own.sum()) if np.ndim(hidden) == 0 else hidden[: own.sum()]
            return own

        def blank(name: str, hidden: Any, method: str | None = None) -> None:
            self.tables[name] = blanked(self.tables[name], marked(name, hidden, method))

        if wholes.any():
            values = self.tables["overall"]["estimate"][marked("overall", wholes)].dropna()
            quoted = [f" {text} " for value in values for text in (measure.shown(value), f"{value:.3g},")]
            self.notes = tuple(note for note in self.notes if not any(text in note for text in quoted))
            blank("overall", wholes)
            if occasions.two:
                overall = self.tables["overall"]
                overall["p_change"] = overall["p_change"].mask(marked("overall", True))
        blank("change", areas.any(axis=0))
        others = Moments(_without(occasions, areas))
        for name in occasions.options.methods:
            method = EVERY_METHOD[name]
            used = slice(0 if method.uses_older else -1, None)
            hidden = areas[used].any(axis=0) | wholes[used].any()
            if method.adjustment == "synthetic":
                hidden |= regions[used, region].any(axis=0)
            if method.posterior:
                blank("regions", regions.any(axis=0), name)
            if hidden.any():
                own, rows = marked("table", True, name), marked("table", hidden, name)
                blank("table", hidden, name)
                if name != "direct":
                    self._predict(others, name, group, own, rows)
        blank("regions", regions[-1], "direct")

    def _predict(self, others: Moments, name: str, group: str | None, own: Bools, rows: Bools) -> None:
        """The method again, on the `others` alone. Its ranks replace all, as a gap would show a place."""
        table, again = self.tables["table"], pd.DataFrame(index=range(own.sum()))
        if name == "fay-herriot":
            self.models.pop(group, None)
        # With too little left for the method, the rows stay blank.
        with suppress(InputError):
            if others.occasions.newer.whole.direct.n.item() >= self.fewest:
                estimates = apply_method(others, name, others.occasions.options)
                again = area_rows(others.for_method(name).occasions, name, estimates, self.result.areas)
                self.models |= {} if estimates.fit is None else {group: estimates.fit}
                table = predicted(table, rows, again.filter(_PREDICTED)[rows[own]])
                high = np.zeros(len(table), bool)
                high[own] = HIGH_CV.on(again["flag"])
                table["flag"] = flag_column({HIGH_CV: high & rows}, table["flag"])
        if "rank" in table:
            table[_RANKS] = table[_RANKS].astype(float)
            table.loc[own, _RANKS] = again.reindex(columns=_RANKS).to_numpy(float)
        self.tables["table"] = table

    def fields(self) -> dict[str, Any]:
        whole, by_area = (self.tables[name].get("flag") for name in ("overall", "table"))
        if whole is None and not WITHHELD.on(by_area).any():
            return {}
        gaps = self.result.gaps
        if len(gaps):
            gaps = blanked(gaps, self._in_gaps(gaps))
        return self.tables | {"gaps": gaps, "notes": self.notes, "_models": self.models}

    def _in_gaps(self, gaps: pd.DataFrame) -> Bools:
        """The gaps with a withheld side."""
        newest = self.tables["overall"].drop_duplicates(["indicator", "group"], keep="last")
        rows = pd.concat([newest.assign(area=WHOLE_SAMPLE, method="direct"), self.tables["table"]])
        keys = ["indicator", "method", "area"]
        hidden = pd.MultiIndex.from_frame(rows.loc[WITHHELD.on(rows["flag"].fillna("")), [*keys, "group"]])
        sides = [
            pd.MultiIndex.from_frame(gaps[[*keys, side]]).isin(hidden) for side in ("group", "reference")
        ]
        return sides[0] | sides[1]


def _without(occasions: Occasions, areas: Bools) -> Occasions:
    """The same design, in which the records of these `areas` [survey, area] weigh nothing."""
    sample = occasions.sample
    counts = ~areas[np.where(np.arange(len(sample.area)) < sample.older, 0, -1), sample.area]
    sample = replace(sample, weight=sample.weight * counts)
    others = Occasions(sample, occasions.geography, occasions.measure, occasions.options)
    return others if occasions.group is None else others.of_group(occasions.group, occasions.geography)
