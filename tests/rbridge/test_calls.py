"""An export's analysis.R runs, gives our numbers, and holds no text of the user's."""

import io
import subprocess

import numpy as np
import pandas as pd
import pytest

import sae_bridge as sb
from sae_bridge.analyses.indicators.examples import households
from sae_bridge.rbridge.bridge import calls_of

CODE = "x\"); stop('ran') #\n'); stop(\"ran"
DESIGN = {role: role for role in ("weight", "cluster", "stratum")}


@pytest.fixture(scope="module")
def people():
    rows = households(3)
    rng = np.random.default_rng(3)
    death, seen = rng.weibull(0.8, 360) * 40 / (1 + rows["owner"]), rng.uniform(5, 60, 360)
    rows = rows.assign(
        t=np.minimum(death, seen), died=death < seen, entry=(np.minimum(death, seen) > 9) * rows["owner"] * 3
    )
    rows["area"] = np.array([CODE, "NA ", "007", "=São, Tomé;'-1"])[rows["area"] % 4]
    return rows.assign(k=np.floor(rows["t"]), **{CODE: rows["income"]})


def test_the_calls_give_our_numbers(rscript, people, tmp_path):
    survey = sb.read_survey(people, area="area", **DESIGN)
    births = sb.read_births(people, area="area", time="t", event="died", **DESIGN)
    owners = {"post_strata": "owner", "post_totals": {0: 7000, 1: 8000}}
    exact, whole = {"time": "t", "event": "died"}, {"time": "k", "event": "died", "resolution": 1}
    cases = []

    def by_area(result, answer, columns=("estimate", "se_design")):
        table = result.table.set_index(result.table["area"].astype(str)).sort_index()
        cases.append((result, answer, table[list(columns)].to_numpy().ravel("F")))

    def model(answer="c(coef(fit), sqrt(diag(vcov(fit)))[seq_along(coef(fit))])", **options):
        fit = sb.survival_model("factor(owner) + income", people, **{"weight": False} | options)
        cases.append((fit, f"fit <- result[[1]]; {answer}", fit.coefficients[["estimate", "se"]].T.stack()))

    in_order = "cbind(coef(r), SE(r))[order(r$area, method = 'radix'), ]"
    by_area(sb.estimate(survey, "income < 2", where="members > 1"), f"r <- result; {in_order}")
    by_area(sb.estimate(survey, "income", per="members", **owners), f"r <- result; {in_order}")
    by_area(sb.estimate(survey, "income", statistic="total", unknown="no"), f"r <- result; {in_order}")
    by_area(sb.mortality(births, "imr", risk="ecdf"), f"r <- result[[1]]; {in_order}")
    by_area(
        sb.mortality(births, "imr", risk="km"),
        "result[order(rownames(result), method = 'radix')]",
        ["estimate"],
    )
    model(**whole, entry="entry", baseline_by="region", ties="breslow")
    model(**whole, **DESIGN)
    model(**whole, model="weibull")
    model(**exact, model="lognormal", **DESIGN)
    model("fit$res.t[-1, c('est', 'se')]", **exact, model="gompertz")
    curves = sb.describe_survival("owner", people, **whole, weight=False)
    cases.append((curves, "result$g1_test$chisq", curves.tests["chisq"]))
    means = pd.DataFrame({"cluster": range(60), "members": 4})
    unit = sb.nested_error("income ~ members", people, area="cluster", means=means, draws=0)
    cases.append(
        (unit, "c(lme4::fixef(result), sigma(result)^2)", [*unit.coefficients["estimate"], unit.sigma2_e])
    )

    lines = []
    for number, (result, answer, _) in enumerate(cases):
        (folder := tmp_path / str(number)).mkdir()
        calls_of(result).write(folder)
        assert "stop" not in (folder / "analysis.R").read_text(encoding="utf-8")
        lines += [
            f"invisible(capture.output(source('{number}/analysis.R', chdir = TRUE)))",
            f"cat(sprintf('{number},%.12g\\n', {{{answer}}}), sep = '')",
        ]
    (tmp_path / "all.R").write_text("\n".join(lines))
    done = subprocess.run(["Rscript", "all.R"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    found = pd.read_csv(io.StringIO(done.stdout), names=["case", "r"]).groupby("case")["r"]
    for number, (result, _, ours) in enumerate(cases):
        # flexsurvreg's optimiser has numerical derivatives.
        tolerance = 1e-3 if result.call.options.get("model") == "gompertz" else 1e-5
        np.testing.assert_allclose(found.get_group(number), ours, tolerance, err_msg=str(result.call.options))


def test_a_users_names_stay_in_the_tables(tmp_path):
    rng, name = np.random.default_rng(1), CODE.replace("\n", " ")
    areas = [name, *map(str, range(11))]
    data = pd.DataFrame({"at": areas, "rate": rng.normal(size=12), "s": 0.1, name: rng.normal(size=12)})
    fit = sb.fay_herriot(f"rate ~ `{name}`", data, se="s", area="at")
    with pytest.warns(UserWarning, match="records"):
        sb.export_to_r(fit, tmp_path)
    script = (tmp_path / "analysis.R").read_text(encoding="utf-8")
    assert 'sae::mseFH(y ~ x1, psi, method = "REML"' in script
    assert "stop" not in script
    rows = pd.read_csv(tmp_path / "analysis/d.csv")
    assert rows["area"].tolist() == areas
    np.testing.assert_allclose(rows[["y", "psi", "x1"]], data[["rate", "s", name]].assign(s=0.01))
    assert pd.read_csv(tmp_path / "analysis/names.csv")["holds"].iloc[-1] == name


def test_it_says_where_no_package_has_the_method(people):
    fit = sb.survival_model(
        "owner", people, time="k", event="died", resolution=1, model="piecewise", weight=False
    )
    calls = calls_of(fit)
    assert not calls.lines
    assert calls.remarks[0].startswith("No R package")
