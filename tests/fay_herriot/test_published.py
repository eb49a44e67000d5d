"""Against the recorded output of R's sae, and the figures of Gutreuter et al. (2019)."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import sae_bridge as sb

MILK = ("yi ~ factor(MajorArea)", "milk.csv", None, {"se": "SD", "area": "SmallArea"})
GRAPES = (
    "grapehect ~ area + workdays - 1",
    "grapes.csv",
    "grapesprox.csv",
    {"variance": "var", "area": "id"},
)
SPACETIME = ("Y ~ X1 + X2", "spacetime.csv", "spacetimeprox.csv", {"variance": "Var", "area": "Area"})
CASES = {
    "milk_reml": (MILK, {}),
    "milk_ml": (MILK, {"method": "ml"}),
    "milk_fh": (MILK, {"method": "fh"}),
    "grapes_reml": (GRAPES, {}),
    "grapes_ml": (GRAPES, {"method": "ml"}),
    "spacetime_st": (SPACETIME, {"occasion": "Time"}),
    "spacetime_s": (SPACETIME, {"occasion": "Time", "time_effect": "independent"}),
}
TABLE_1 = {
    "anc": (53.92, 55.91),
    "anc + fdwell": (54.85, None),
    "anc + dep_ratio": (52.73, 54.73),
    "anc + factor(se_qtile)": (59.68, None),
    "anc + mmr": (55.51, None),
    "anc + fdwell + dep_ratio": (54.73, None),
    "anc + fdwell + dep_ratio + mmr": (56.67, None),
    "anc + fdwell + dep_ratio + mmr + fac_del": (58.39, None),
    "fdwell + dep_ratio + mmr + fac_del": (87.63, 77.61),
}


@pytest.mark.parametrize("case", CASES)
def test_every_recorded_case_of_sae(shared, case):
    (formula, data, matrix, columns), options = CASES[case]
    folder = shared / "data/sae_examples"
    rows = pd.read_csv(folder / data).sample(frac=1, random_state=1)
    fit = sb.fay_herriot(formula, rows, neighbours=matrix and folder / matrix, **columns, **options)
    table = fit.table.set_axis(rows.index).sort_index()
    ours = {
        "coefficients": fit.coefficients["estimate"],
        "coefficient_se": fit.coefficients["se"],
        "sigma2": fit.sigma2,
        "rho": fit.rho,
        "components": fit.components,
        "goodness": {"loglike": fit.loglik, "AIC": fit.aic, "BIC": fit.bic},
        "estimate": table["estimate"],
        "mse": table["mse"],
    }
    recorded = json.loads((shared / "reference/sae.json").read_text())[case]
    del recorded["call"]
    for name, expected in recorded.items():
        found = list(ours[name]) if isinstance(expected, list) else ours[name]
        assert found == pytest.approx(expected, rel=1e-6, abs=0), name


def test_gutreuters_twelve_aics_with_the_rows_shuffled(shared):
    folder = shared / "data/south_africa_hiv"
    rows = pd.read_csv(folder / "published_inputs.csv").sample(frac=1, random_state=2)
    formulas = [f"y ~ {terms}" for terms in TABLE_1]
    neighbours = folder / "published_neighbours.csv"
    models = sb.compare_fay_herriot(formulas, rows, variance="v", area="code", neighbours=neighbours)
    published = np.array(list(TABLE_1.values()), dtype=float).T.ravel()
    printed = ~np.isnan(published)
    assert list(models.table["aic"].round(2)[printed]) == list(published[printed])
    assert models.best.options.formula == "y ~ anc + dep_ratio"
    assert models.table.set_index("rank").loc[1, "model"] == "3"
    assert any("7 one-way links" in note for note in models.notes)


def test_gutreuters_district_estimates(shared):
    inputs = shared / "data/south_africa_hiv/published_inputs.csv"
    table = sb.fay_herriot("y ~ anc + dep_ratio", inputs, variance="v", area="code", method="ml").table
    published = pd.read_excel(shared / "reference/south_africa_published.xlsx", header=1, engine="calamine")
    published = published[published["Estimate"] != "Survey"].set_index("Code").loc[table["area"]]
    for ours, theirs in {"estimate": "%", "lower": "LCL", "upper": "UCL"}.items():
        # The paper's limits take z as 1.96.
        np.testing.assert_allclose(100 * expit(table[ours]), published[f"Prevalence_{theirs}"], rtol=5e-5)
