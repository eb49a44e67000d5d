"""The keywords of comparison studies and cross-validation."""

import math
from typing import Literal, get_args

from sae_bridge.analyses.indicators.keywords import ESTIMATE
from sae_bridge.analyses.mortality.rates.keywords import MORTALITY
from sae_bridge.options.option import Choice, Column, Kind, Number, Option, Role, Truth, microdata
from sae_bridge.options.shared import DRAWS, PROGRESS, SEED

Unit = Literal["child", "cluster"]
Design = Literal["simple", "stratified", "clusters", "pps"]
TruthFrom = Literal["newer", "pooled"]

_OF_MORTALITY = (
    *("births", "indicator", "risk", "period", "variance_method", "level", "areas", "alpha", "psi"),
    *("auxiliary_means", "slope", "revisited", "covariates", "neighbours", "map_key", "map_names"),
)
_OF_ESTIMATE = ("statistic", "per", "where", "unknown", "transform")
_STUDY = {name: MORTALITY[name] for name in _OF_MORTALITY} | {
    **{name: ESTIMATE[name] for name in (*_OF_ESTIMATE, "covariates")},
    "predictors": Option(
        Column(), None, "For nested-error. Their area means serve the other models.", several=True
    ),
    "post_strata": Option(Column(), None, "For post-stratified-synthetic and sample-size-dependent."),
    "indicator": MORTALITY["indicator"].but(
        several=False, doc="One of `mortality`'s for births, or else an outcome as `estimate` takes it."
    ),
    "births": microdata(doc="The population: what `read_births`, `read_survey` or `simulate_country` gave."),
    "n": Option(
        Kind(), doc="Records in a sample: one number, or one for each survey. By default, a quarter of them."
    ),
    "draws": DRAWS,
    "seed": SEED,
    "methods": Option(
        Kind(),
        None,
        "By default, all that the data allow.",
        several=True,
        metavar="NAME",
        doc="Names of methods, functions of your own, or dicts of those by name. A function takes the "
        "drawn survey and gives estimates by area. By default, all that the data allow.",
    ),
    "unit": Option(
        Choice(get_args(Unit)), None, "Draw each child (the default for files), or whole clusters."
    ),
    "design": Option(Choice(get_args(Design)), None, "How a sample is drawn. pps is in proportion to size."),
    "per_cluster": Option(
        Number(1, whole=True), None, "For pps: records to take in a cluster. By default, all."
    ),
    "truth": Option(Choice(get_args(TruthFrom)), "newer", "The population whose values are the truth."),
    "census": Option(
        Truth(),
        doc="Whether the records are a whole population. By default, if they are no births and have no "
        "weights.",
    ),
    "jobs": Option(
        Number(1, whole=True, rule="be a number of processes, or -1 for one on each core"),
        None,
        "Processes. By default, every core for a long study.",
        words={"-1": -1},
        role=Role.RUNNING,
    ),
    "scheduler": Option(
        Kind(),
        None,
        "Run on the Dask cluster of this scheduler.",
        role=Role.RUNNING,
        doc="A Dask client, or a scheduler's address.",
    ),
    "checkpoint": Option(
        Kind(),
        None,
        "Save progress here, and resume from it. By default, in --out.",
        role=Role.RUNNING,
        metavar="DIR",
        doc="A folder in which progress is saved. The same call resumes from it.",
    ),
    "progress": PROGRESS,
}


def _target(most: float, rule: str, help: str) -> Option:
    return Option(Number(0, most, strict=True, rule=rule), None, help)


_CROSS_VALIDATE = {name: _STUDY[name] for name in (*_OF_MORTALITY[1:], *_OF_ESTIMATE, "methods")} | {
    "sizes": MORTALITY["sizes"],
    "survey": MORTALITY["births"].but(
        doc="What `read_births` or `read_survey` gave, or two of them with the older first."
    ),
    "folds": Option(Number(2, 100, whole=True), 5, "How many parts the clusters are dealt into."),
    "seed": SEED.but(help="The same seed gives the same folds."),
}

OPTIONS = {
    "cross_validate": _CROSS_VALIDATE,
    "study": _STUDY,
    "study_grid": _STUDY
    | {name: _STUDY[name].but(several=True) for name in ("alpha", "psi")}
    | {
        "n": Option(Kind(), doc="A list of sizes, each a number or a pair: [2000, 4000], or [(2000, 1000)]."),
        "target_rmse": _target(
            math.inf, "be a positive number", "Find the least size with this RMSE, as 0.015."
        ),
        "target_cv": _target(
            1, "lie between 0 and 1. For 20%, give 0.2", "Find the least size with this mean CV, as 0.2."
        ),
    },
}
