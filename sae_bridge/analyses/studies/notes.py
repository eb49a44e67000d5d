"""The notes on how a study went: failures, gaps, and what could mislead."""

import pandas as pd

from sae_bridge.analyses.studies.display import in_unit
from sae_bridge.analyses.studies.estimators import BASELINE
from sae_bridge.analyses.studies.plan import StudyPlan
from sae_bridge.analyses.studies.summaries import Summaries
from sae_bridge.errors import counted, listing
from sae_bridge.notes import note

# A method is named when bias makes up this much of its MSE, beyond what few draws would show by chance.
_MUCH_BIAS = 0.25


def note_study(summaries: Summaries, summary: pd.DataFrame) -> None:
    _failures(summaries)
    _gaps(summaries, summary)
    largest = summary[summary["n_newer"] == summary["n_newer"].max()]
    largest = largest[largest["n_older"] == largest["n_older"].max()]
    best = largest.sort_values("rmse", kind="stable").drop_duplicates("method")
    _bias(best, summaries.plan)


def _failures(summaries: Summaries) -> None:
    plan, tally = summaries.plan, summaries.tally
    told = set()
    for size, place in zip(*tally.failed[:, : plan.shown].nonzero(), strict=True):
        name, draw = plan.estimators[place].name, int(tally.first_failed[size, place])
        if name in told:
            continue
        told.add(name)
        message = tally.messages.get((size, place))
        if message is None:  # it came before a resume
            errors = plan.outcome(range(draw, draw + 1), plan.sizes[size]).errors
            message = errors.get((0, place), "it passed when run again.")
        at = f" at n={plan.sizes[size]}" * (len(plan.sizes) > 1)
        note(
            f"{name} failed in {tally.failed[size, place]:,} of {counted(plan.draws, 'draw')}{at}, and its "
            f"figures are from the others. The first was draw {draw + 1:,}: {message}"
        )


def _gaps(summaries: Summaries, summary: pd.DataFrame) -> None:
    areas, common = summaries.plan.source.areas, summaries.common
    names, unknown = areas["area"], areas["truth"].isna()
    if unknown.any():
        note(
            f"The population gives no true value for {listing(names[unknown])}, so there is no bias, MSE or "
            "coverage there, and summaries leave that out."
        )
    if (unreached := ~common & ~unknown).any():
        note(
            f"Summaries cover the same {counted(int(common.sum()), 'area')} for every method. They leave out "
            f"{listing(names[unreached])}, where some method never gave an estimate."
        )
    if summaries.plan.draws == 1:
        note("One draw has no SD, CV or Monte Carlo error.")
    elif (lacking := common & ~summaries.with_cv).any():
        note(
            f"The summaries of CV leave out {listing(names[lacking])}, where some method's mean is 0 or it "
            "gave one estimate only."
        )
    if (empty := summaries.tally.sampled[:, 2].any(axis=0) & ~unknown).any():
        note(
            f"In some draws the newest survey had no one in {counted(int(empty.sum()), 'area')} "
            f"({listing(names[empty])})."
        )
    if len(gaps := summary.loc[summary["missing"] > 0, "method"].unique()):
        note(
            f"Some draws left an area without an estimate by {listing(gaps)}: see `missing`. Each figure is "
            "over the draws that gave one, which flatters a method that gives none in the hardest."
        )


def _bias(summary: pd.DataFrame, plan: StudyPlan) -> None:
    """A CV measures spread alone, so say where it misleads."""
    ranked = summary.dropna(subset=["rmse", "cv_mean", "bias_share"])
    biased = ranked[ranked["bias_share"] > _MUCH_BIAS + 1 / plan.draws].sort_values("cv_mean")
    if biased.empty or plan.source.measure.signed:
        return
    shares = [f"{row.method} ({row.bias_share:.0%})" for row in biased.itertuples()]
    remark = f"A CV is blind to bias, which makes up much of the MSE of {listing(shares)}."
    # Against a survey's own estimates, no method that borrows may be called the closest.
    rivals = ranked if plan.source.exact else ranked[ranked["method"] == BASELINE]
    steadiest = ranked.loc[ranked["cv_mean"].idxmin()]
    if rivals["rmse"].min() < steadiest["rmse"]:
        closest, measure = rivals.loc[rivals["rmse"].idxmin()], plan.source.measure
        remark += (
            f" {steadiest['method']} has the lowest CV, but its RMSE is "
            f"{in_unit(measure, steadiest['rmse'])}, against "
            f"{in_unit(measure, closest['rmse'])} for {closest['method']}."
        )
    note(remark if plan.source.exact else f"{remark} Here the survey's own noise counts as bias.")
