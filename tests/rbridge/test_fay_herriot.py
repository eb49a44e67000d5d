"""The check of a Fay–Herriot fit: no false alarm at the edges, and a plain word where R has no reference."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.analyses.indicators.examples import households
from sae_bridge.rbridge.bridge import cross_check_each

pytestmark = pytest.mark.usefixtures("live_r")


@pytest.fixture(scope="module")
def milk(shared):
    return pd.read_csv(shared / "data/sae_examples/milk.csv")


@pytest.fixture(scope="module")
def checks(live_r, milk):
    """Every case, in one run of R."""
    rng, fits = np.random.default_rng(1), {}
    ring = [(i, (i + 1) % 12) for i in range(12)]
    area, time = np.divmod(np.arange(36), 3)
    for name, size in {"no effect": 0, "no effect again": 0, "a very strong effect": 30}.items():
        y = size * np.sin(area / 2) + rng.normal(size=36)
        rows = pd.DataFrame({"area": area, "time": time, "y": y, "v": rng.uniform(0.5, 2, 36)})
        fits[name] = sb.fay_herriot(
            "y ~ 1", rows, variance="v", area="area", neighbours=ring, occasion="time"
        )
    # The only peak is at ρ = 0.999, with a σ² of about 1e-7.
    rows = pd.DataFrame({"area": range(36), "y": np.repeat([0.245, -0.245], 18), "v": 1})
    chains = [(i, i + 1) for i in range(35) if i != 17]
    fits["rho at its limit"] = sb.fay_herriot(
        "y ~ 1", rows, variance="v", area="area", neighbours=chains, method="ml"
    )
    # One precise area among many vague ones makes the moment method's bias term exceed the rest.
    rows = pd.DataFrame({"y": np.linspace(-0.1, 0.1, 12), "v": [0.001] + [1.0] * 11})
    fits["a negative MSE"] = sb.fay_herriot("y ~ 1", rows, variance="v", method="fh")
    rows = pd.DataFrame({"p": [0, *rng.uniform(0.1, 0.6, 19)], "n": rng.integers(20, 60, 20)})
    fits["a share of 0"] = sb.fay_herriot("p ~ 1", rows, sample_size="n", transform="arcsine")
    rows = pd.DataFrame({"y": [np.nan, *rng.normal(size=1600)], "v": rng.uniform(0.2, 0.8, 1601)})
    fits["many areas"] = sb.fay_herriot("y ~ 1", rows, variance="v")
    survey = sb.read_survey(households(3), area="area", weight="weight")
    fits["from records"] = sb.estimate(survey, "income", method="fay-herriot", fit_method="reml")
    for unit in (1e-6, 1, 1e6):
        fit = sb.fay_herriot("y ~ factor(MajorArea)", milk.eval(f"y = yi * {unit}\ns = SD * {unit}"), se="s")
        table = fit.table
        table.loc[6, "estimate"] *= 1.0001
        fits |= {f"in units of {unit:g}": fit, f"wrong in units of {unit:g}": replace(fit, table=table)}
    fits["wrong gap"] = replace(
        fit, table=fit.table.assign(estimate=table["estimate"].mask(table.index == 6))
    )
    fits["wrong areas"] = replace(fit, table=fit.table.assign(area=np.roll(table["area"], 1)))
    fits["bayes"] = sb.fay_herriot("yi ~ 1", milk, se="SD", method="bayes")
    fits["counts"] = fits["a share of 0"].counts("n")
    fits["adjusted"] = sb.fay_herriot("yi ~ 1", milk, se="SD", method="adjusted")
    return dict(zip(fits, cross_check_each(list(fits.values())), strict=True))


def test_r_agrees_with_the_right_fits_alone(checks):
    for name, check in checks.items():
        assert check.agrees == (not name.startswith(("wrong", "bayes"))), f"{name}\n{check}"
        assert not check.failures, name


def test_one_wrong_area_is_named_whatever_the_unit(checks):
    for unit in (1e-6, 1, 1e6):
        verdict = checks[f"wrong in units of {unit:g}"].verdict()
        assert "on 1 of" in verdict
        assert "estimate of 7:" in verdict
    assert "estimate of 7: no value in Python" in checks["wrong gap"].verdict()


def test_what_no_package_has_opens_the_verdict(checks):
    openings = {
        "bayes": "Not checked: the estimates by area; the variance parameters. Nothing",
        "counts": "Not checked: the counts by area. R agrees",
        "adjusted": "Not checked: the variance parameters. R agrees",
    }
    for name, opening in openings.items():
        assert checks[name].verdict().startswith(opening)
        assert "No R package has this" in " ".join(checks[name].unchecked)


def test_each_row_says_whose_work_it_is(checks):
    check = checks["in units of 1"]
    table = check.table.set_index("quantity")
    assert table.loc["estimate", "independent"].all()
    assert table.loc["aic", "reference"].startswith("our script")
    by_sae = table.loc["components", "reference"].startswith("sae")
    assert ("mse" in table.index) == by_sae
    assert ("sae is not installed" in " ".join(check.unchecked)) != by_sae


def test_a_negative_moment_mse_is_a_known_departure(checks):
    assert [text for text in checks["a negative MSE"].unchecked if text.startswith("Known departure")]


def test_odd_names_reach_r_as_data(milk, tmp_path):
    trap = tmp_path / "ran"
    code = f"x\"); file.create('{trap}'); (\""
    data = pd.DataFrame(
        {
            "área": [code, *(f'São, "{number}"' for number in range(42))],
            "the rate": milk["yi"].mask(milk.index == 5),
            "s.e. (%)": milk["SD"],
            code: milk["ni"],
            "zone": pd.Categorical.from_codes(milk["MajorArea"] - 1, ["z", "é", code, "a:b"]),
        }
    )
    fit = sb.fay_herriot(f"`the rate` ~ zone + log(`{code}`)", data, se="s.e. (%)", area="área")
    check = sb.cross_check(fit)
    assert check.agrees, check
    where = check.table.groupby("quantity")["where"].agg(list)
    assert where["coefficient estimate"] == [
        "Intercept",
        "zone[é]",
        f"zone[{code}]",
        "zone[a:b]",
        f"log(`{code}`)",
    ]
    assert where["estimate"] == fit.table["area"].tolist()
    assert not trap.exists()
