"""Codes for no answer in models and studies. Each fit must equal that of the table as cleaned by hand."""

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.files.labelled import labelled_frame

ROW = np.arange(120)
ILL, H11 = np.where(ROW % 3, 88, 1 + ROW % 29), np.array([0, 2, 8, 2, 0])[ROW % 5]
PLAIN = {
    "area": ROW % 8,
    "y": 3 + np.sin(ROW) + np.cos(ROW % 8),
    "se": np.full(120, 0.4),
    "died": 1 * (ROW % 4 > 0),
}
LABELS = {"ill": {88: "None", 99: "Refused"}, "h11": {0: "no", 2: "yes", 8: "don't know"}}
CLEAN = pd.DataFrame(PLAIN | {"days": np.where(ILL == 88, 0, ILL), "unsure": 1 * (H11 == 8)})


def area_model(right, data, **options):
    return sb.fay_herriot(f"y ~ {right}", data, se="se", **options)


def unit_model(right, data, **options):
    return sb.nested_error(f"y ~ {right}", data, area="area", census=data, draws=0, **options)


def survival(right, data, **options):
    return sb.survival_model(right, data, time="y", event="died", **options)


@pytest.mark.parametrize("model", [area_model, unit_model, survival])
def test_a_named_code_is_an_answer(model):
    data = labelled_frame(PLAIN | {"ill": ILL, "h11": H11}, LABELS)
    right = model("days + unsure", CLEAN).coefficients["estimate"].to_numpy()
    for terms in ("ifelse(ill == 88, 0, ill) + I(h11 == 8)", "ifelse(ill == 'None', 0, ill) + I(h11 %in% 8)"):
        np.testing.assert_allclose(model(terms, data).coefficients["estimate"], right, rtol=1e-6)


@pytest.mark.parametrize("model", [area_model, unit_model, survival])
@pytest.mark.parametrize("name", ["days", "y"])
def test_an_unlabelled_code_is_refused_until_it_is_settled(model, name):
    data = CLEAN.assign(**{name: CLEAN[name].mask(ROW == 4, 999)})
    with pytest.raises(sb.InputError, match=rf"missing=\{{'{name}': \[999\]"):
        model("days", data)
    assert np.isfinite(model("days", data, missing={name: []}).coefficients["estimate"]).all()
    if name == "y":
        fits = model("days", data, missing={"y": [999]}), model("days", data.replace(999, np.nan))
        np.testing.assert_allclose(*(fit.coefficients["estimate"] for fit in fits))


@pytest.mark.parametrize(("outcome", "unknown", "truth"), [("h11 == 8", None, 0.2), ("box", "no", 0.25)])
def test_a_studys_draws_read_the_outcome_as_its_population_does(outcome, unknown, truth):
    columns = {"area": ROW // 60, "h11": H11, "box": np.where(ROW % 4, np.nan, 1)}
    census, seen = sb.read_survey(labelled_frame(columns, LABELS), area="area"), []

    def own(sample):
        result = sb.estimate(sample, outcome)
        seen.append((result.table["n"].sum(), result.overall["estimate"].iloc[0]))
        return result

    sb.study(census, indicator=outcome, unknown=unknown, methods={"own": own}, n=100, draws=2)
    assert seen and all(n == 100 and abs(share - truth) < 0.1 for n, share in seen)
