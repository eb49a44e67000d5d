"""The gap between two groups, in the whole sample and in each area."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sae_bridge.estimators.direct import DirectEstimate, pooled_correlation
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.numeric.intervals import normal_limits

WHOLE_SAMPLE = "Whole sample"


@dataclass(frozen=True)
class Side:
    """One group's rows by one method. If they are direct estimates, they are `direct` times `size`."""

    rows: pd.DataFrame
    direct: DirectEstimate | None
    size: float = 1


def gap_rows(group: Side, reference: Side, options: DomainOptions) -> pd.DataFrame:
    """Each limit joins the two estimates' own limits (Newcombe 1998; Zou and Donner 2008).

    Groups that share clusters err alike. Only direct estimates allow for that; others count as independent.
    """
    first, second = (side.rows.reset_index(drop=True) for side in (group, reference))
    gap, correlation, se_design = first["estimate"] - second["estimate"], 0.0, np.full(len(first), np.nan)
    if group.direct and reference.direct:
        correlation = pooled_correlation(group.direct, reference.direct).item()
        deviations = group.direct.deviations * group.size + reference.direct.deviations * -reference.size
        se_design = np.where(gap.isna(), np.nan, np.sqrt(deviations.variance[0]))

    def joined(a: pd.Series, b: pd.Series) -> pd.Series:
        return np.sqrt(np.maximum(a**2 + b**2 - 2 * correlation * a * b, 0))

    rows = pd.DataFrame(
        {
            "area": first.get("area", WHOLE_SAMPLE),
            "group": first["group"],
            "reference": second["group"],
            "gap": gap,
            "se": joined(first["se"], second["se"]),
            "lower": gap - joined(first["estimate"] - first["lower"], second["upper"] - second["estimate"]),
            "upper": gap + joined(first["upper"] - first["estimate"], second["estimate"] - second["lower"]),
            "se_design": se_design,
            "indicator": first["indicator"],
            "method": first.get("method", "direct"),
        }
    )
    if options.limits == "textbook":
        rows["se"] = se_design
        rows["lower"], rows["upper"] = normal_limits(gap.to_numpy(), se_design, options.level)
    return rows
