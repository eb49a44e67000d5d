"""`cross_validate`: clusters are dealt into folds, and each method is fitted without one fold at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.indicators.keywords import Statistic, Transform, Unknown
from sae_bridge.analyses.mortality.rates.keywords import Risk
from sae_bridge.analyses.studies.cross_validation.results import CrossValidation, FoldScores
from sae_bridge.analyses.studies.estimators import at_weights, chosen_methods, note_method, recorded
from sae_bridge.analyses.studies.plan import DrawnEstimates, Plan
from sae_bridge.analyses.studies.quantity import Quantity, resolve, surveys_of
from sae_bridge.analyses.studies.source import OUTSIDE, Sizes, Source, for_smoothing, rows_of, stream
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.estimators.inputs.checks import check_sample
from sae_bridge.estimators.inputs.prepare import prepare
from sae_bridge.estimators.measure import nouns
from sae_bridge.estimators.occasions import Occasions
from sae_bridge.estimators.options import DomainOptions
from sae_bridge.estimators.sample import StackedSample
from sae_bridge.notes import note, noted
from sae_bridge.numeric.arrays import Bools, Floats, Ints, pairs
from sae_bridge.options.estimators import Slope, VarianceMethod, Weight
from sae_bridge.options.table import public
from sae_bridge.provenance import Call
from sae_bridge.survey.records import Survey, check_distinct

_FEW_AREAS = 10


@public
def cross_validate(
    survey: Survey | Sequence[Survey],
    indicator: str | float = "u5mr",
    *,
    methods: Any = None,
    folds: int = 5,
    seed: int = 1,
    statistic: Statistic = "mean",
    per: str | None = None,
    where: str | None = None,
    unknown: Unknown | None = None,
    transform: Transform | None = None,
    sizes: Any = None,
    risk: Risk | None = None,
    period: int | None = 60,
    variance_method: VarianceMethod = "taylor",
    level: float = 0.95,
    areas: Any = None,
    alpha: Weight = 0.3,
    psi: Weight = 0.4,
    auxiliary_means: Any = None,
    slope: Slope = "overall",
    revisited: bool = False,
    covariates: Any = None,
    neighbours: Any = None,
    map_key: str | None = None,
    map_names: Any = None,
) -> CrossValidation:
    """Which method is best on this survey, judged on clusters that are held out of the fit.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> births = country.births[-1]
    >>> scores = sb.cross_validate(births, "imr", methods=["direct", "composite"]).summary
    """
    arguments = dict(locals())
    quantity, given = surveys_of(survey, arguments)
    chosen = chosen_methods(
        methods, quantity.methods, quantity.defaults, given, with_x=auxiliary_means is not None
    )
    if len(chosen) < 2:
        raise InputError("Cross-validation compares methods, so give two or more: methods=['direct', ...].")
    source = _folds(*resolve(quantity, given, chosen, arguments), arguments)
    plan = Plan(source=source, estimators=at_weights(chosen, [alpha], [psi]), seed=seed)
    outcome, (held_out, n), names = plan.outcome(range(folds), ()), source.held_out(), list(chosen)

    judged = _judged(outcome, names)
    scores = FoldScores.of(outcome.values[0], held_out, judged)
    labels = source.areas["area"]
    _note_coverage(scores, outcome.values[0], n > 0, judged, names, labels)
    by_area = pd.MultiIndex.from_product([names, labels], names=["method", "area"])
    by_fold = pd.MultiIndex.from_product([range(1, folds + 1), labels], names=["fold", "area"])
    held = {"direct": held_out.ravel(), "n": n.ravel().astype(int), "used": scores.used.ravel()}
    note_method(chosen, [alpha], [psi])
    return CrossValidation(
        summary=scores.summary(names, level),
        differences=scores.differences(names, level),
        table=pd.DataFrame({"squared_gap": scores.loss.ravel()}, by_area).swaplevel().reset_index(),
        held_out=pd.DataFrame(held, by_fold).reset_index(),
        estimates=plan.labelled(outcome.values, range(folds), "fold"),
        fold=source.fold[source.everyone.older :] + 1,
        surveys=source.surveys,
        folds=folds,
        seed=seed,
        options=source.options,
        notes=noted(),
        call=Call.of("cross_validate", arguments | {"methods": recorded(methods)}),
        _plan=plan.for_result(),
        _counts=np.vstack([n, source.older_counts()]),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Folds(Source):
    """`fold` is each row's, in the order of `everyone`. It is −1 for the rows that are never held out."""

    everyone: StackedSample
    fold: Ints
    count: int

    def drawn(self, seed: int, draw: int, n: Sizes) -> tuple[Survey, ...]:
        found = []
        for survey, span in zip(self.surveys, self.everyone.spans, strict=True):
            kept, weight = self.fold[span] != draw, self.everyone.weight[span]
            # The weights keep their sum, for a function that estimates totals.
            found.append(rows_of(survey, np.flatnonzero(kept), weight.sum() / weight[kept].sum()))
        return tuple(found)

    def held_out(self) -> tuple[Floats, Floats]:
        """The newer survey's direct estimate, and the number of its records, by [fold, area]."""
        rows = np.arange(self.everyone.older, len(self.fold))
        sample = self.everyone.take(rows, self.fold[rows], self.count)
        direct = Occasions(sample, self.geography, self.measure, self.options).newer.area.direct
        return direct.value * self.factor, direct.n

    def older_counts(self) -> Floats:
        """The older survey's records in each area. With one survey they are 0."""
        older, counts = slice(self.everyone.older), self.measure.contributions(self.everyone).contributes
        return np.bincount(self.everyone.area[older], counts[older], len(self.areas))


def _folds(
    quantity: Quantity,
    surveys: Sequence[Survey],
    options: DomainOptions,
    arguments: Mapping[str, Any],
) -> Folds:
    outside = {name: arguments[name] for name in OUTSIDE}
    if not options.revisited:
        check_distinct(surveys)
    prepared = prepare(surveys, options, **outside, sizes=arguments["sizes"])
    sample, geography, measure = prepared.sample, prepared.geography, options.measures[0]
    whole = Occasions(sample, geography, measure, options)
    check_sample(whole, prepared.surveys, list(prepared.areas["area"]))
    if measure.as_total and geography.sizes is None:
        geography = replace(geography, sizes=whole.newer.area.direct.size[0])
        note("Each method's total is its mean times the area's sum of weights in the whole survey.")
    contributes, count = measure.contributions(sample).contributes, arguments["folds"]
    fold = _deal(sample, contributes, count, arguments["seed"])
    if (filled := len(np.unique(fold[sample.older :][contributes[sample.older :]]))) < count:
        newer = surveys[-1]
        units = (
            counted(filled, "cluster") if "cluster" in newer.columns else counted(filled, *nouns(newer)[:2])
        )
        raise InputError(
            f"{count} folds cannot be filled from the {units} of {newer.name}. Give fewer folds."
        )
    for_models = for_smoothing(outside)
    if geography.auxiliary_mean is None and outside["auxiliary_means"] is not None:
        for_models["auxiliary_means"] = outside["auxiliary_means"]
    if geography.sizes is None and arguments["sizes"] is not None:
        for_models["sizes"] = arguments["sizes"]
    return Folds(
        quantity=quantity,
        options=options,
        areas=prepared.areas,
        geography=geography,
        for_models=for_models,
        surveys=prepared.surveys,
        everyone=sample,
        fold=fold,
        count=count,
    )


def _judged(outcome: DrawnEstimates, names: list[str]) -> Bools:
    """A method that fails in a fold is not ranked, and so costs the others none of their folds."""
    judged = np.isfinite(outcome.values[0]).any(axis=2).all(axis=0)
    problems = []
    for place in np.flatnonzero(~judged).tolist():
        folds = np.flatnonzero(~np.isfinite(outcome.values[0, :, place]).any(axis=1))
        why = outcome.errors.get((int(folds[0]), place), "it gave no estimate.")
        problems.append(
            f"{names[place]} failed in {counted(len(folds), 'fold')}. In fold {folds[0] + 1}: {why}"
        )
    if judged.sum() < 2:
        raise InputError(f"Fewer than two methods gave estimates in every fold. {' '.join(problems)}")
    for problem in problems:
        note(f"Not ranked: {problem}")
    return judged


def _note_coverage(
    scores: FoldScores,
    estimates: np.ndarray,
    sampled: Bools,
    judged: Bools,
    names: list[str],
    labels: pd.Series,
) -> None:
    areas = int(scores.areas.sum())
    lacking = [
        n
        for place, n in enumerate(names)
        if judged[place] and (~np.isfinite(estimates[:, place]) & sampled).any()
    ]
    why = f" With a fold held out, there is at times no estimate by {listing(lacking)}." if lacking else ""
    if areas < 2:
        raise InputError(
            f"Only {counted(areas, 'area')} can be judged, and a standard error needs two or more. An area "
            f"needs at least two clusters, or else methods that borrow from other areas.{why}"
        )
    if lost := int((sampled & ~scores.used).sum()):
        whole = labels[sampled.any(axis=0) & ~scores.areas]
        note(
            f"Every method is judged on the same held-out values. {lost:,} of the {int(sampled.sum()):,} are "
            f"left out, as the held-out records or some method gave no estimate there.{why}"
            + (f" That leaves out all of {listing(whole)}." if len(whole) else "")
        )
    if areas < _FEW_AREAS:
        note(f"The standard errors rest on only {counted(areas, 'area')}, so the limits are rough.")


def _deal(sample: StackedSample, contributes: Bools, folds: int, seed: int) -> Ints:
    """Each row's fold. Each area's clusters are shuffled and dealt in turn, and the next area goes on.

    A cluster that spans areas is dealt with the area that has most of its weight. An older survey's cluster
    leaves with the newer one that it is linked to, or the held-out records would reach the fit through it.
    """
    newer = np.arange(len(sample.area)) >= sample.older
    cluster = np.arange(len(newer)) if sample.cluster is None else sample.cluster
    if sample.cluster is None and sample.person is not None:
        cluster = sample.person
    weight = (sample.weight * contributes)[newer]
    cell, of_cluster, of_area = pairs(cluster[newer], sample.area[newer])
    by_weight = np.argsort(np.bincount(cell, weight), kind="stable")
    area = np.zeros(cluster.max() + 1, np.intp)
    area[of_cluster[by_weight]] = of_area[by_weight]
    # Clusters in which no one counts come last, so that they take no turn from the others.
    idle = np.bincount(cluster[newer], weight, len(area)) == 0
    dealt = np.unique(cluster[newer])
    order = dealt[np.lexsort((stream(seed, 0, 0).random_raw(len(dealt)), area[dealt], idle[dealt]))]
    fold = np.full(len(area), -1)
    fold[order] = np.arange(len(order)) % folds
    return fold[cluster]
