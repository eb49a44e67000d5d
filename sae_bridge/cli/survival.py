"""`sae-bridge survival`."""

from typing import Annotated, Any

import typer

from sae_bridge.cli.births_flags import BirthsReader, births_flags
from sae_bridge.cli.output import CheckR, Out, deliver, option
from sae_bridge.errors import InputError

_UNUSED = ("region", "rename", "coordinates", "boundaries", "area", "id", "auxiliary", "auxiliary_below")
_OF_A_TABLE = ("time", "event", "weight", "cluster", "stratum")


@births_flags("A file of births, or any table with --time and --event.", without=_UNUSED)
def survival(
    reader: BirthsReader,
    formula: Annotated[str, option("TEXT", "The covariates, as in 'v106 + v190'.")],
    model: Annotated[
        str | None,
        option(
            "NAME",
            "Fit only this: cox, exponential, weibull, gompertz, lognormal, loglogistic or piecewise.",
        ),
    ] = None,
    models: Annotated[
        str | None,
        option("NAMES", "The models to compare, joined by commas. By default, all but piecewise."),
    ] = None,
    ties: Annotated[str, option("RULE", "For Cox's model: efron (the default) or breslow.")] = "efron",
    metric: Annotated[str | None, option("NAME", "With --model: time or hazard ratios.")] = None,
    entry: Annotated[str | None, option("COLUMN", "The age at which follow-up began.")] = None,
    baseline_by: Annotated[
        str | None, option("COLUMN", "With --model cox: the groups that get their own baseline.")
    ] = None,
    frailty: Annotated[str | None, option("COLUMN", "The mothers or clusters that share a frailty.")] = None,
    resolution: Annotated[
        float | None,
        option("WIDTH", "Give 1 if --time is in completed units: a death at k is in [k, k + 1)."),
    ] = None,
    midpoints: Annotated[
        bool, typer.Option("--midpoints", help="Put each death in the middle of its interval.")
    ] = False,
    cuts: Annotated[str | None, option("TIMES", "For the piecewise model, as in 1,12,24.")] = None,
    period: Annotated[
        str,
        option("MONTHS", "Keep the births of this many months before interview (60), or 'none' for all."),
    ] = "60",
    max_age: Annotated[
        str, option("AGE", "Censor at this age (60 months for births), or 'none' for no limit.")
    ] = "auto",
    level: Annotated[float, option("P", "The confidence level (0.95).")] = 0.95,
    out: Out = None,
    check_r: CheckR = False,
) -> None:
    """Survival regression: which factors matter, whether hazards are proportional, and which model fits."""
    from sae_bridge.provenance import SheetPath
    from sae_bridge.survival import analyse_survival, survival_model
    from sae_bridge.survival.cohort import covariate_formula

    if len(reader.files) > 1:
        raise InputError("Survival regression takes one file. Run it once for each.")
    flags = reader.keywords()
    options: dict[str, Any] = {
        "ties": ties,
        "entry": entry,
        "frailty": frailty,
        "resolution": resolution,
        "midpoints": midpoints,
        "cuts": cuts and [_number("--cuts", cut) for cut in cuts.split(",")],
        "period": None if period.casefold() in ("none", "all") else _number("--period", period),
        "max_age": {"auto": "auto", "none": None}.get(max_age.casefold(), max_age),
        "level": level,
    }
    if options["max_age"] not in ("auto", None):
        options["max_age"] = _number("--max-age", max_age)
    data: Any = reader.files[0]
    if set(flags) <= set(_OF_A_TABLE):
        options |= flags
    elif "time" in flags and set(flags) <= {*_OF_A_TABLE, "sheet"}:
        data = SheetPath(data, flags.pop("sheet"))
        options |= flags
    else:
        named = [*covariate_formula(formula).covariates, entry, baseline_by, frailty]
        data = reader.read(keep=dict.fromkeys(filter(None, named)))[0]
    if model is not None:
        if models is not None:
            raise InputError("Give --model to fit one model, or --models to compare several; not both.")
        result: Any = survival_model(
            formula, data, model=model, metric=metric, baseline_by=baseline_by, **options
        )
    elif metric or baseline_by:
        raise InputError("--metric and --baseline-by belong to one model. Add --model, as in --model cox.")
    else:
        if models is not None:
            options["models"] = [name.strip() for name in models.split(",")]
        result = analyse_survival(formula, data, **options)
    deliver(result, out=out, check_r=check_r)


def _number(flag: str, text: str) -> float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number, not {text!r}.") from None
