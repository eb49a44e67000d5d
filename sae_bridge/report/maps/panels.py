"""What each map shows: its classes, colours and marks. The page and the figures both draw these."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb
from matplotlib.ticker import MaxNLocator

from sae_bridge.headings import chance
from sae_bridge.report.layers import Layer, wants_baseline

NO_ESTIMATE = "#d4d7da"
MARKS = {
    "unreliable": "Unreliable estimate",
    "unsampled": "Predicted from other areas",
    "missing": "No estimate",
}


@dataclass(frozen=True)
class Scale:
    """Classes of equal width. The first and last are open, so that one outlier can't flatten the map."""

    label: str
    breaks: tuple[float, ...]
    colours: tuple[str, ...]

    @classmethod
    def of(cls, label: str, values: pd.Series, palette: str, *, from_zero: bool = False) -> "Scale":
        """The palettes are ColorBrewer's sequential ones: lightness alone orders them."""
        finite = values[np.isfinite(values)]
        if finite.empty:
            return cls.at(label, (), palette)
        low, high = np.percentile(finite, [2, 98]) if len(finite) > 30 else (finite.min(), finite.max())
        low = 0 if from_zero else low
        if high - low <= 1e-9 * abs(high):
            low, high = finite.min(), finite.max()
        if high - low <= 1e-9 * abs(high):
            return cls.at(label, (float(f"{high:.3g}"),), palette)
        steps = np.asarray(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
        return cls.at(label, [float(f"{s:.12g}") for s in steps[(steps > low) & (steps <= high)]], palette)

    @classmethod
    def at(cls, label: str, breaks: Sequence[float], palette: str) -> "Scale":
        shades = colormaps[palette](np.linspace(0.08, 0.92, len(breaks) + 1))
        return cls(label, tuple(breaks), tuple(to_hex(shade) for shade in shades))

    @property
    def ticks(self) -> list[str]:
        return [f"{value:z,.12g}" for value in self.breaks]

    def colour(self, value: float) -> str:
        return NO_ESTIMATE if np.isnan(value) else self.colours[np.searchsorted(self.breaks, value, "right")]


@dataclass(frozen=True, eq=False)
class Panel:
    """One map. `values`, `marks` (a key of MARKS, or "") and `tips` are indexed by area."""

    title: str
    scale: Scale
    values: pd.Series
    marks: pd.Series
    tips: pd.Series

    @property
    def one_colour(self) -> bool:
        """Such a map says no more than a sentence."""
        return self.values.dropna().map(self.scale.colour).nunique() < 2

    def paint(self, areas: Sequence[str | None]) -> pd.DataFrame:
        """For each polygon: its colour, whether that is dark, its mark and its tip."""
        values = self.values.reindex(areas)
        colours = [self.scale.colour(value) for value in values]
        return pd.DataFrame(
            {
                "colour": colours,
                "dark": [np.dot(to_rgb(colour), (0.299, 0.587, 0.114)) < 0.47 for colour in colours],
                "mark": self.marks.reindex(areas).where(values.notna(), "missing").to_numpy(),
                "tip": self.tips.reindex(areas).fillna("No estimate: not in the data").to_numpy(),
            }
        )


def estimate_and_uncertainty(layer: Layer) -> list[Panel]:
    table, marks, tips = layer.table, _marks(layer), _tips(layer)
    scale = Scale.of(layer.label, table["estimate"], "YlOrBr")
    # From zero, or margins that are all much the same would look as different as the estimates.
    margins = Scale.of(f"Half the width of the {layer.interval}", layer.margin, "GnBu", from_zero=True)
    margin_tips = "Margin of error: " + layer.margin.map(layer.show).astype(str) + "\n" + tips
    return [
        Panel("Estimate", scale, table["estimate"], marks, tips),
        Panel("Margin of error", margins, layer.margin, marks, margin_tips.where(layer.margin.notna(), tips)),
    ]


def side_by_side(layers: Sequence[Layer]) -> list[Panel]:
    """The methods or occasions of one topic on one scale, after their baseline."""
    lead = layers[0]
    shown = [(layer.variant, layer.table["estimate"], _marks(layer), _tips(layer)) for layer in layers]
    if lead.keys.keys() & {"occasion", "year"}:
        shown.reverse()
    if wants_baseline(layers):
        direct = lead.table[lead.baseline]
        tips = direct.map(lambda value: f"{lead.baseline.capitalize()}: {lead.show(value) or 'no estimate'}")
        shown.insert(0, (lead.baseline, direct, pd.Series("", direct.index), tips))
    scale = Scale.of(lead.label, pd.concat([values for _, values, _, _ in shown]), "YlOrBr")
    return [Panel(title, scale, *rest) for title, *rest in shown]


def exceedance(layer: Layer) -> list[Panel]:
    above, title = layer.table["exceedance"], f"Chance of being above {layer.target}"
    tips = above.map(lambda value: f"{title}: {chance(value)}\n") + _tips(layer)
    return [
        Panel(title, Scale.at("Per cent", (10, 25, 50, 75, 90), "RdPu"), 100 * above, _marks(layer), tips)
    ]


def _marks(layer: Layer) -> pd.Series:
    table = layer.table
    marks = np.select([table["unsampled"], table["unreliable"]], ["unsampled", "unreliable"], "")
    return pd.Series(marks, table.index, object)


def _tips(layer: Layer) -> pd.Series:
    unit = np.where(layer.table["estimate"].notna(), layer.unit_after, "").astype(object)
    return ((layer.spans() + unit).str.strip() + "\n" + layer.table["flag"].astype(str)).str.strip()
