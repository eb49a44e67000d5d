"""A Fay–Herriot fit in R's sae."""

import numpy as np

from sae_bridge.analyses.fay_herriot.options import MEASUREMENT_ERROR
from sae_bridge.analyses.fay_herriot.r_check import formula_frame, row_tables
from sae_bridge.analyses.fay_herriot.results import AreaTable, FayHerriotComparison, FayHerriotFit
from sae_bridge.rbridge.script import Calls, covariates

_IN_SAE = {"reml": "REML", "ml": "ML", "fh": "FH"}
_IN_EMDI = {"adjusted": "amrl", "robust": "reblup", MEASUREMENT_ERROR: "me"}
_PRECISELY = "MAXITER = 1000, PRECISION = 1e-10, data = d"
_BACK = {"log": "exp(x)", "logit": "plogis(x)", "arcsine": "sin(x)^2"}


def calls(result: FayHerriotFit | AreaTable | FayHerriotComparison) -> Calls:
    if isinstance(result, FayHerriotComparison):
        return calls(result.best).remarking("This is the best of the models that were compared.")
    if isinstance(result, AreaTable):
        return calls(result.fit).remarking("This is the fit alone: sae neither benchmarks nor makes counts.")
    options, inputs = result.options, row_tables(result)
    formula, frame = formula_frame(result)
    x, coding = formula.design(frame)
    columns, names, right = covariates(x, coding.names)
    rows = columns.assign(
        area=inputs["rows"]["label"].to_numpy(),
        y=result.model_scale["direct"].to_numpy(),
        psi=result.model_scale["variance"].to_numpy(),
    )
    names = {"y": "the direct estimate", "psi": "its sampling variance", **names}
    sampled, method = rows["y"].notna(), _IN_SAE.get(options.method, "REML")
    remarks = ["The Fay-Herriot model, by sae."]
    if result.areas is None:
        tables = {"d": rows[sampled]}
        lines = [f'fit <- sae::mseFH(y ~ {right}, psi, method = "{method}", {_PRECISELY})']
        if not sampled.all():
            remarks.append("sae predicts no unsampled area, so those are left out.")
    else:
        place, step = inputs["rows"]["area"].cat.codes, inputs["rows"].get("step")
        areas, occasions = len(result.areas), 1 if step is None else int(np.ptp(step)) + 1
        whole = sampled.sum() == areas * occasions and "links" in inputs
        if not whole or (step is not None and options.method != "reml"):
            return Calls([_no_package("links" in inputs)])
        order = np.argsort(place) if step is None else np.lexsort([step, place])
        tables = {"d": rows.iloc[order], "links": inputs["links"]}
        lines = [
            f"W <- matrix(0, {areas}, {areas})",
            "W[cbind(links$from, links$to)] <- links$weight",
            "W <- W / ifelse(rowSums(W) > 0, rowSums(W), 1)",
            f'fit <- sae::mseSFH(y ~ {right}, psi, W, method = "{method}", {_PRECISELY})'
            if step is None
            else f"fit <- sae::eblupSTFH(y ~ {right}, {areas}, {occasions}, psi, W, "
            f'model = "{"ST" if options.time_effect == "ar1" else "S"}", {_PRECISELY})',
        ]
        remarks.append("sae has other rules where a variance is 0 or a correlation is at its limit.")
    answer = (
        "estimate = c(fit$est$eblup), mse = fit$mse" if result.steps is None else "estimate = c(fit$eblup)"
    )
    lines.append(f"result <- data.frame(area = d$area, {answer})")
    return Calls([*remarks, *_differences(result)], lines, tables, names)


def _no_package(spatial: bool) -> str:
    if spatial:
        return (
            "No R package that sae-bridge is checked against has this fit. sae's spatial models need a "
            "direct estimate in every area on every occasion, and with occasions they need REML."
        )
    return "No R package that sae-bridge is checked against has the Rao-Yu model: sae's needs a map."


def _differences(fit: FayHerriotFit) -> list[str]:
    options, said = fit.options, []
    if options.method not in _IN_SAE:
        said.append("sae does not have this method of fitting, so its REML fit is only the nearest thing.")
    if options.method in _IN_EMDI:
        said.append(f'emdi has the method: emdi::fh(..., method = "{_IN_EMDI[options.method]}").')
    if options.transform in _BACK:
        said.append(
            f"y, psi and the results are on the model's scale, as in model_scale. {_BACK[options.transform]} "
            "takes an estimate x back, without a correction for bias."
        )
    if options.smooth_variance:
        said.append("psi holds the variances as sae-bridge smoothed them, which sae cannot do.")
    if fit.steps is not None:
        said.append("sae has no analytic MSE for this model. sae::pbmseSTFH gives one by bootstrap.")
    elif options.resamples:
        said.append("This MSE is the analytic one, and yours is by resampling.")
    return said
