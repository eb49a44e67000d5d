"""The report and the plot of a cross-check or a validation."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from sae_bridge.rbridge.agreement import CrossCheck
from sae_bridge.report import style
from sae_bridge.report.story import Picture, Story, Table

_MOST_QUANTITIES = 40
# Differences are drawn between these multiples of the tolerance.
_LEAST, _MOST = 1e-9, 1e3


def plots(check: CrossCheck) -> dict[str, Callable[..., Figure]]:
    return {"differences": partial(_differences, check)}


def story(check: CrossCheck) -> Story:
    caption = (
        "The largest difference in each quantity, as a multiple of its tolerance. Left of the line agrees."
    )
    tables = [Table(title, rows) for title, rows in check.overview().tables.items()]
    return Story(
        findings=[check.verdict()],
        results=[Picture("Python against R", caption, partial(_differences, check)), *tables],
        methods="Each result was computed again in R, from the input rows and the options. A value agrees "
        "when the two differ by no more than its tolerance. The table names each reference, and says "
        "where it is a script of ours and not an independent package. What could not be compared is in the "
        "notes, and does not count as agreement. Nor does an input that R only hands back.",
    )


def _differences(check: CrossCheck) -> Figure:
    worst = check.worst()
    used = (worst["difference"].abs() / worst["tolerance"]).astype(float).fillna(0).clip(_LEAST, _MOST)
    shown = worst.assign(used=used).nlargest(_MOST_QUANTITIES, "used")
    figure, axes = style.single(1.3 + 0.19 * max(len(shown), 5))
    for agrees, colour, marker in ((True, style.BLUE, "o"), (False, style.RED, "X")):
        rows = np.flatnonzero(shown["agrees"] == agrees)
        axes.plot(shown["used"].iloc[rows], rows, marker, color=colour, ms=5)
    axes.axvline(1, color=style.INK, lw=0.8, ls="--")
    axes.set(xscale="log", xlim=(_LEAST / 3, _MOST * 3), xlabel="Difference from R ÷ tolerance")
    axes.set_xticks([_LEAST, 1e-6, 1e-3, 1, _MOST], ["≤ 1e-9", "1e-6", "0.001", "1", "≥ 1,000"])
    axes.minorticks_off()
    style.named_rows(axes, shown["quantity"])
    if len(shown) < len(worst):
        axes.set_title(f"The {len(shown)} largest of {len(worst):,} quantities")
    return figure
