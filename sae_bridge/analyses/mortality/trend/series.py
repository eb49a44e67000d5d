"""Joint draws of the hazards, as rates of areas, regions and the nation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sae_bridge.analyses.mortality.births.indicators import Indicator
from sae_bridge.analyses.mortality.trend.model import Hazards
from sae_bridge.mixed.draws import Columns as Columns
from sae_bridge.mixed.draws import posterior_summary as posterior_summary
from sae_bridge.numeric.arrays import Floats, Ints

_NUMBERS_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class Series:
    """`shares` [unit, area] adds the areas up, for the scopes "region" and "whole"."""

    hazards: Hazards
    shares: dict[str, Floats]

    def summarise(
        self, indicator: Indicator, periods: Ints, summary: Callable[[np.ndarray], Columns]
    ) -> dict[str, Columns]:
        """For each scope, `summary` of the rates [unit, period, draw]. A period's risk is its years' mean."""
        parts: list[Columns] = []
        sums: dict[str, np.ndarray] = {}
        for areas, risks in self._risks(indicator, periods):
            parts.append(summary(_rate(indicator, risks)))
            for scope, shares in self.shares.items():
                added = shares[:, areas].astype(np.float32) @ risks.reshape(*risks.shape[:2], -1)
                sums[scope] = sums.get(scope, 0) + added.reshape(len(risks), -1, *risks.shape[2:])
        found = {scope: summary(_rate(indicator, risks)) for scope, risks in sums.items()}
        return {"area": {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}} | found

    def _risks(self, indicator: Indicator, periods: Ints) -> Iterator[tuple[slice, np.ndarray]]:
        """For a few areas at a time, F at the indicator's ages: [age, area, period, draw]."""
        hazards, (first, last) = self.hazards, periods.T[:, :, None]
        inside = (first <= hazards.years) & (hazards.years <= last)
        years = np.flatnonzero(inside.any(axis=0))
        with np.errstate(invalid="ignore"):  # a period before the first birth has no rate
            mean = (inside / inside.sum(axis=1, keepdims=True))[:, years].astype(np.float32)
        count, _, draws = hazards.relative.shape
        step = max(_NUMBERS_AT_ONCE // (max(len(years), len(periods)) * draws), 1)
        ages = [age for age in (indicator.start, indicator.end) if age]
        for start in range(0, count, step):
            areas = slice(start, start + step)
            yield areas, np.array([mean @ hazards.risk(age, areas, years) for age in ages])


def _rate(indicator: Indicator, risks: np.ndarray) -> np.ndarray:
    if len(risks) == 1:
        return risks[0]
    return (risks[1] - risks[0]) / (np.maximum(1 - risks[0], 1e-7) if indicator.conditional else 1)
