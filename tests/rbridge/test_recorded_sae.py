"""Where sae is absent our own scripts stand in for it, so they must give what sae gave."""

import json

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.rbridge.bridge import cross_check_each


@pytest.fixture(scope="module")
def in_r(live_r, shared):
    folder = shared / "data/sae_examples"
    fits = {
        f"milk_{method}": sb.fay_herriot(
            "yi ~ factor(MajorArea)", folder / "milk.csv", se="SD", method=method
        )
        for method in ("reml", "ml", "fh")
    }
    for method in ("reml", "ml"):
        options = {"variance": "var", "area": "id", "neighbours": folder / "grapesprox.csv", "method": method}
        fits[f"grapes_{method}"] = sb.fay_herriot(
            "grapehect ~ area + workdays - 1", folder / "grapes.csv", **options
        )
    for name, effect in (("st", "ar1"), ("s", "independent")):
        options = {
            "variance": "Var",
            "area": "Area",
            "occasion": "Time",
            "neighbours": folder / "spacetimeprox.csv",
        }
        fits[f"spacetime_{name}"] = sb.fay_herriot(
            "Y ~ X1 + X2", folder / "spacetime.csv", time_effect=effect, **options
        )
    return dict(zip(fits, cross_check_each(list(fits.values())), strict=True))


@pytest.mark.parametrize(
    "case", ["milk_reml", "milk_ml", "milk_fh", "grapes_reml", "grapes_ml", "spacetime_st", "spacetime_s"]
)
def test_r_gives_what_sae_recorded(in_r, shared, case):
    recorded = json.loads((shared / "reference/sae.json").read_text())[case]
    check = in_r[case]
    assert check.agrees, check
    found = check.table.groupby("quantity")["r"].agg(list)
    components = recorded.get("components") or {k: recorded[k] for k in ("sigma2", "rho") if k in recorded}
    wanted = pd.Series(
        {
            "coefficient estimate": recorded["coefficients"],
            "coefficient se": recorded.get("coefficient_se"),
            "components": list(components.values()),
            "estimate": recorded["estimate"],
            "mse": recorded.get("mse"),
            **dict(zip(("loglik", "aic", "bic"), recorded["goodness"].values(), strict=True)),
        }
    )
    for quantity, values in wanted.dropna().items():
        np.testing.assert_allclose(found[quantity], values, rtol=1e-7, err_msg=quantity)


def test_each_row_says_whose_work_it_is(in_r):
    table = in_r["milk_reml"].table.set_index("quantity")
    assert table.loc["sigma2", "independent"]
    assert table.loc["sigma2", "reference"].split()[0] in ("sae", "metafor")
    assert not {"direct", "direct_se", "model-scale variance", "model-scale estimate"} & set(table.index)
    assert not table.loc["gamma", "independent"].any()
    assert table.loc["gamma", "reference"].str.startswith("our script").all()


def test_r_agrees_where_an_effect_is_very_weak_or_very_strong(live_r):
    rng, fits = np.random.default_rng(1), []
    ring = [(i, (i + 1) % 12) for i in range(12)]
    area, time = np.divmod(np.arange(36), 3)
    for size in (0, 0, 30):
        y = size * np.sin(area / 2) + rng.normal(size=36)
        rows = pd.DataFrame({"area": area, "time": time, "y": y, "v": rng.uniform(0.5, 2, 36)})
        fits.append(
            sb.fay_herriot("y ~ 1", rows, variance="v", area="area", neighbours=ring, occasion="time")
        )
    # The only peak is at ρ = 0.999, with a σ² of about 1e-7.
    rows = pd.DataFrame({"area": range(36), "y": np.repeat([0.245, -0.245], 18), "v": 1})
    chains = [(i, i + 1) for i in range(35) if i != 17]
    fits.append(sb.fay_herriot("y ~ 1", rows, variance="v", area="area", neighbours=chains, method="ml"))
    assert fits[-1].rho == 0.999
    for check in cross_check_each(fits):
        assert check.agrees, check
