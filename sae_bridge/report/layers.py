"""Estimates by area as people read them, whichever result they come from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, counted, listing
from sae_bridge.estimators.flags import HIGH_CV, LARGEST_CV
from sae_bridge.estimators.smoothed.estimator import FAR_FROM_DATA
from sae_bridge.files.tables import label
from sae_bridge.flags import flag_column
from sae_bridge.headings import chance
from sae_bridge.result import About, AreaResult, Estimand, Result, parts, rows_of
from sae_bridge.withholding import PREDICTED, WITHHELD


@dataclass(frozen=True, eq=False, kw_only=True)
class Layer:
    """One estimate for each area. Layers of one `topic` share a scale, and the first of them leads.

    `table` is indexed by the area's name. It has `estimate`, `lower` and `upper` in `unit`, `cv`, `flag`,
    the truth values `unsampled` and `unreliable`, and perhaps `direct` and `exceedance`. A withheld area that
    is predicted without its own records counts as unsampled.
    """

    topic: str
    variant: str
    table: pd.DataFrame
    #: The same rows as the result has them.
    rows: pd.DataFrame
    level: float
    unit: str = ""
    limits: str = "interval"
    #: The column of `table`, if it has it, that the estimates are set against.
    baseline: str = "direct"
    #: What an area is clearly above or below, and its name.
    reference: float = math.nan
    reference_name: str = ""
    threshold: float = math.nan
    #: Such as "the SDG target", where the threshold has a name.
    threshold_name: str = ""
    #: What a row is. `ordered` ones, such as wealth quintiles, are never sorted by their estimates.
    noun: str = "area"
    ordered: bool = False
    worse_if_high: bool = False
    #: Sentences that follow its findings.
    remarks: Sequence[str] = ()
    #: The options of `plot` that pick this layer.
    keys: Mapping[str, object] = field(default_factory=dict)
    #: More columns of `table` for the page, with their headings.
    extras: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def decimals(self) -> int:
        """Enough for two digits of the typical margin of error. More would be false precision."""
        for values in (self.margin, self.table["estimate"].abs() / 10):
            if len(usable := values[np.isfinite(values) & (values > 0)]):
                return int(np.clip(1 - math.floor(math.log10(usable.median())), 0, 12))
        return 0

    @property
    def margin(self) -> pd.Series:
        return (self.table["upper"] - self.table["lower"]) / 2

    @property
    def title(self) -> str:
        return f"{self.topic} ({self.variant})"

    @property
    def label(self) -> str:
        return f"{self.topic}, %" if self.unit == "%" else f"{self.topic} {self.unit}".strip()

    @property
    def unit_after(self) -> str:
        """What follows a number that `show` wrote."""
        return "" if self.unit in ("", "%") else f" {self.unit}"

    @property
    def target(self) -> str:
        """'the SDG target of 25 per 1,000', or '80 per 1,000'."""
        amount = f"{self.threshold:,.10g}{self.unit_after or self.unit}"
        return f"{self.threshold_name} of {amount}" if self.threshold_name else amount

    @property
    def interval(self) -> str:
        return f"{self.level * 100:g}% {self.limits}"

    @property
    def side(self) -> pd.Series:
        """1 where the whole interval lies above the reference, −1 where it lies below, else 0."""
        table = self.table
        return (table["lower"] > self.reference).astype(int) - (table["upper"] < self.reference).astype(int)

    @property
    def modelled(self) -> bool:
        """Whether there is a baseline that differs from the estimates."""
        table = self.table
        return self.baseline in table and not np.allclose(
            table[self.baseline], table["estimate"], 1e-12, 0, True
        )

    def show(self, value: float) -> str:
        return "" if pd.isna(value) else f"{value:z,.{self.decimals}f}{'%' if self.unit == '%' else ''}"

    def in_order(self) -> pd.DataFrame:
        """The table with `side`, from the highest estimate down unless the rows have their own order."""
        table = self.table.assign(side=self.side)
        return table if self.ordered else table.sort_values("estimate", ascending=False, kind="stable")

    def estimates(self) -> pd.Series:
        return self.table["estimate"].map(self.show).astype(object)

    def marked(self, texts: pd.Series) -> pd.Series:
        """With † after an unreliable estimate, and ‡ after one that is predicted from other areas."""
        marks = np.select([self.table["unreliable"], self.table["unsampled"]], ["†", "‡"], "")
        return texts + marks.astype(object)

    def spans(self) -> pd.Series:
        """'62 (48 to 80)' for each area."""
        rows = self.table[["estimate", "lower", "upper"]].to_numpy()
        blanks = np.where(WITHHELD.on(self.table["flag"]), "withheld", "no estimate").tolist()
        texts = [
            blank
            if np.isnan(r[0])
            else ("{} (no limits)" if np.isnan(r).any() else "{} ({} to {})").format(*map(self.show, r))
            for r, blank in zip(rows, blanks, strict=True)
        ]
        return pd.Series(texts, self.table.index, object)


def layers(result: Result) -> list[Layer]:
    """A layer for each part of a table by area. A time at which no area has an estimate is left out."""
    if not isinstance(result, AreaResult):
        return []
    about = result.about()
    return [
        layer_of(about, estimand, keys, rows)
        for estimand, keys, rows in parts(result.table, about)
        if "year" not in keys or rows["estimate"].notna().any()
    ]


def layer_of(about: About, estimand: Estimand, keys: Mapping[str, object], rows: pd.DataFrame) -> Layer:
    """These rows in the unit that people read, with their marks and their reference."""
    shown = _readable(about, estimand, rows)
    flags = () if keys.get("method") in about.models else about.unreliable
    unreliable = np.any([flag.on(shown["flag"]) for flag in (HIGH_CV, *flags)], axis=0)
    unsampled = rows["n"] == 0 if "n" in rows else about.unsampled.on(shown["flag"])
    unsampled |= PREDICTED.on(shown["flag"])

    extras = {"region": "Region", **about.counts}
    threshold = rows["threshold"].max() if "exceedance" in shown else estimand.target or np.nan
    is_target = threshold == estimand.target
    if "exceedance" in shown:
        shown["chance"] = shown["exceedance"].map(chance, na_action="ignore")
        extras["chance"] = f"Above {'SDG target' if is_target else f'{threshold * estimand.per:g}'}"
    if "rank" in rows and rows["rank"].notna().any():
        ranks = rows[["rank", "rank_lower", "rank_upper"]].to_numpy()
        shown["rank"], extras["rank"] = ["{:.0f} ({:.0f}–{:.0f})".format(*rank) for rank in ranks], "Rank"

    if estimand.total or about.named_by != "area":
        reference, reference_name = np.nan, ""
    elif about.overall is None:
        reference, reference_name = rows["estimate"].median(), "the median area"
    else:
        reference, reference_name = rows_of(about.overall, keys)["estimate"].iloc[-1], about.overall_name
    names = {column: about.splits[column][keys[column]] for column in about.splits}
    group = names.pop("group", "")
    noun, far = "group" if about.ordered else "area", list(shown["area"][FAR_FROM_DATA.on(shown["flag"])])
    remark = f"In {counted(len(far), noun)}, the estimate is far from the {noun}'s own data: {listing(far)}."
    return Layer(
        topic=f"{estimand.title} ({group})" if group else estimand.title,
        variant=", ".join(names.values()) or about.method,
        table=by_area(shown, unsampled, pd.Series(unreliable, rows.index)),
        rows=rows,
        level=about.level,
        unit=estimand.unit,
        reference=reference * estimand.per,
        reference_name=reference_name,
        threshold=threshold * estimand.per,
        threshold_name="the SDG target" if is_target else "",
        noun=noun,
        ordered=about.ordered,
        worse_if_high=estimand.worse_if_high,
        remarks=[remark] if far else [],
        keys=keys,
        extras={name: heading for name, heading in extras.items() if name in shown},
    )


def _readable(about: About, estimand: Estimand, rows: pd.DataFrame) -> pd.DataFrame:
    """A high CV gets its flag here, if the result has not given it."""
    given = rows.dropna(axis="columns", how="all")
    shown = given.filter(["region", *about.counts, "exceedance"]).assign(area=rows[about.named_by])
    values = ["estimate", "lower", "upper", *given.filter(["direct"])]
    shown[values] = rows[values] * estimand.per
    cv = rows["cv"] if "cv" in rows else rows.get("se", np.nan) / rows["estimate"]
    shown["cv"] = np.nan if estimand.signed else cv
    flags = rows.get("flag", pd.Series("", rows.index)).fillna("")
    return shown.assign(flag=flag_column({HIGH_CV: (shown["cv"] > LARGEST_CV) & ~HIGH_CV.on(flags)}, flags))


def wants_baseline(layers: Sequence[Layer]) -> bool:
    """Whether to show the baseline beside the layers of a topic: not if it is one of them."""
    lead = layers[0]
    return lead.modelled and "occasion" not in lead.keys and all(x.variant != lead.baseline for x in layers)


def by_area(rows: pd.DataFrame, unsampled: pd.Series, unreliable: pd.Series) -> pd.DataFrame:
    """A layer's table. Only a row with an estimate is marked."""
    known = rows["estimate"].notna()
    marked = rows.assign(unsampled=unsampled & known, unreliable=unreliable & known & ~unsampled)
    return marked.set_axis(pd.Index([label(area) for area in rows["area"]], dtype=object))


def topics(layers: Sequence[Layer]) -> list[list[Layer]]:
    names = dict.fromkeys(layer.topic for layer in layers)
    return [[layer for layer in layers if layer.topic == name] for name in names]


def chosen(layers: Sequence[Layer], wanted: Mapping[str, object]) -> list[Layer]:
    """The layers of the first topic that fit `wanted`, such as indicator="imr"."""
    for keyword, value in wanted.items():
        known = dict.fromkeys(str(layer.keys[keyword]) for layer in layers)
        layers = [layer for layer in layers if str(layer.keys[keyword]).casefold() == str(value).casefold()]
        if not layers:
            raise InputError(f"This result has no {keyword} {value!r}. It has {listing(known, 20)}.")
    return topics(layers)[0]
