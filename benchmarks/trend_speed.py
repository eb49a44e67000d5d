"""The smoothed trend against mgcv::gam, and its growth to a country of India's size.

Ours is the whole of mortality_trend, from birth records to tables. mgcv starts from the effective counts and
the columns, is given ρ, and only fits. The two agree on the log hazards at the variances that mgcv finds.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Comparison, Workload, best_time, run_r
from scipy.special import logit

import sae_bridge as sb
from sae_bridge.analyses.mortality.trend.model import HazardModel
from sae_bridge.rbridge.exchange import SCRIPTS

RHO = 0.8
PEER = """
given <- commandArgs(TRUE)
source(given[1])
library(mgcv)
cells <- read.csv(file.path(given[2], "cells.csv"))
known <- read.csv(file.path(given[2], "effects.csv"))
columns <- trend_columns(cells, max(cells$year), as.numeric(given[3]))
loadings <- as.matrix(cells[grep("loading", names(cells))])
columns$clusters <- tensor.prod.model.matrix(list(columns$area, loadings))
columns <- setNames(columns[known$name], make.names(known$name))
penalties <- Map(function(X, sd) list(diag(ncol(X)), sp = if (is.na(sd)) -1 else sd^-2), columns, known$sd)
fit <- timed(gam(reformulate(c("0", names(columns)), "deaths"), quasipoisson, c(cells["deaths"], columns),
                 offset = log(cells$months), paraPen = penalties, method = "REML", scale = 1))
write.csv(data.frame(log_hazard = fit$linear.predictors - log(cells$months)), file.path(given[2], "fit.csv"))
write.csv(data.frame(sd = fit$sp^-0.5), file.path(given[2], "sds.csv"))
"""


def surveys(districts, regions, years):
    """Three surveys with four clusters to a district, cut to so many calendar years of births."""
    sizes = {"births": 50 * districts, "clusters": 4 * districts, "history": years}
    country = sb.simulate_country(
        districts=districts, regions=regions, surveys=3, fall=0.15, wander=0.1, **sizes
    )
    first = 12 * (2023 - years - 1900) + 1
    frames = [frame[frame["b3"] >= first] for frame in country.surveys]
    return [sb.read_births(frame, area="sdist", region="v024") for frame in frames if len(frame)], country


def compare():
    births, _ = surveys(20, 4, 10)
    trend = sb.mortality_trend(births)
    counts, geography = trend._smoothing.counts, trend._inputs.geography
    model = HazardModel(counts, geography)
    (area, year, band), effects = model.cells, model.effects
    cells = {
        "area": area,
        "region": geography.region[area],
        "year": year,
        "band": band,
        "group": model.group[band],
    }
    cells = (pd.DataFrame(cells) + 1).assign(deaths=model.likelihood.events, months=model.likelihood.exposure)
    months = counts.months[:, *model.cells]
    loadings = pd.DataFrame((months / months.sum(axis=0) * np.sqrt(counts.variance[:, area])).T).add_prefix(
        "loading"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cells.join(loadings).to_csv(folder / "cells.csv")
        pd.DataFrame([(e.name, e.sd) for e in effects], columns=["name", "sd"]).to_csv(folder / "effects.csv")
        script = SCRIPTS["trend_model.R"]
        theirs = run_r(PEER, script, folder, RHO, needs=("mgcv",))
        expected, sds = pd.read_csv(folder / "fit.csv")["log_hazard"], pd.read_csv(folder / "sds.csv")["sd"]
    found = dict(zip((e.name for e in effects if e.sd is None), np.log(sds), strict=True))
    fit = model.fit_at(found | {"rho": logit(RHO)}, 1e-8)
    np.testing.assert_allclose(fit.predictor, expected, atol=1e-4)
    ours = best_time(lambda: sb.mortality_trend(births))
    yield Comparison(
        "Smoothed trend", f"20 areas × {len(counts.years)} years", "mgcv::gam", ours, theirs, 20, None
    )


def _country(scale):
    births, country = surveys(*((140, 8, 20) if scale == 1 else (700, 36, 25)))
    known = {"areas": country.areas, "neighbours": country.neighbours}
    return lambda: sb.mortality_trend(births, **known)


def workloads():
    yield Workload("Smoothed trend with neighbours: 140 areas × 20 years, then 700 × 25", _country)
