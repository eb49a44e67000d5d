"""A cross-validation, shown. It has no map, as one area's squared gap is nearly all noise."""

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from sae_bridge.analyses.studies.cross_validation.results import CrossValidation
from sae_bridge.analyses.studies.display import with_risk
from sae_bridge.errors import listing
from sae_bridge.report import style
from sae_bridge.report.story import Picture, Story, Table


def plots(result: CrossValidation) -> dict[str, Callable[..., Figure]]:
    return {"excess": partial(_excess, result)}


def story(result: CrossValidation) -> Story:
    level, summary = f"{result.options.level * 100:g}%", result.summary
    findings = [
        result._verdict(),
        f"Each fit saw {1 - 1 / result.folds:.0%} of the sample, which slightly favours the methods that "
        "borrow most. The verdict is on the average area, and says nothing of the extreme ones or of "
        "intervals.",
    ]
    if len(failed := summary.loc[summary["rank"].isna(), "method"]) and summary["rank"].notna().any():
        findings.append(f"Not ranked, for lack of estimates in some fold: {listing(failed)}.")
    picture = Picture(
        "The methods compared",
        f"Lines are {level} limits. Where one crosses 0, the survey can't tell that method from the best.",
        partial(_excess, result),
    )
    return Story(
        findings=findings,
        opening=[picture, *(Table(title, rows) for title, rows in result.overview().tables.items())],
        methods=f"We compared estimators of {with_risk(result.options)} by cross-validation. Each area's "
        f"{result._units()} were dealt at random into {result.folds} folds, with seed {result.seed}. Each "
        "method was fitted without one fold at a time, and we took its squared gap from that fold's direct "
        "estimate in each area, averaged over folds. The held-out noise adds the same to "
        "every method, so differences between methods estimate their differences in mean squared error. "
        f"Standard errors came from the variation between areas, and {level} limits from Student's t, with "
        "no allowance for the number of comparisons.",
    )


def _excess(result: CrossValidation) -> Figure:
    """Each method's MSE above the best one's, with its limits."""
    rows, scale = result._ranked().dropna(subset="rank"), result.options.measures[0].per ** 2
    figure, axes = style.single(1.6 + 0.25 * max(len(rows), 4))
    place = np.arange(len(rows))
    axes.axvline(0, color=style.GREY, lw=0.8)
    kinds = (
        ("The least error", place == 0, style.INK, "D"),
        ("Can't be told from it", ~rows["distinct"] & (place > 0), style.BLUE, "o"),
        ("Clearly worse", rows["distinct"], style.RED, "s"),
    )
    for label, chosen, colour, marker in kinds:
        if len(own := rows.loc[chosen, ["excess_mse", "lower", "upper"]] * scale):
            axes.hlines(place[chosen], own["lower"], own["upper"], color=colour, lw=1.2)
            axes.plot(own["excess_mse"], place[chosen], marker, color=colour, ms=5, label=label)
    style.named_rows(axes, rows["method"])
    axes.set_xlabel(f"MSE above the best, in {result._squared_unit()}")
    figure.legend(loc="outside lower center", ncols=3)
    return figure
