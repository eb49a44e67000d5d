"""`sae-bridge survival`."""

from typing import Any

from sae_bridge.cli.flags import command, listed, options_of
from sae_bridge.cli.inputs import Inputs, files_of
from sae_bridge.cli.output import Output, output_flags
from sae_bridge.errors import InputError
from sae_bridge.options.table import OPTIONS

_UNUSED = ("region", "rename", "coordinates", "boundaries", "area", "id", "auxiliary", "auxiliary_below")
_OF_A_SURVEY = {"fpc", "replicates", "replicate_type", "fay_rho", "replicate_scale"}


@command(
    options=options_of("analyse_survival", "survival_model"),
    design=options_of("read_survey", without=OPTIONS["read_survey"].keys() - _OF_A_SURVEY),
    output=output_flags(maps=False),
    inputs=files_of(
        "read_births", "A file of births, or any table with --time and --event.", without=_UNUSED
    ),
)
def survival(options: dict[str, Any], design: dict[str, Any], output: Output, inputs: Inputs) -> None:
    """Survival regression: which factors matter, whether hazards are proportional, and which model fits."""
    from sae_bridge.analyses.survival.analysis import analyse_survival
    from sae_bridge.analyses.survival.cohort import covariate_formula
    from sae_bridge.analyses.survival.regression import survival_model
    from sae_bridge.provenance import SheetPath
    from sae_bridge.survey.reading import read_survey

    if len(inputs.files) > 1:
        raise InputError("Survival regression takes one file. Run it once for each.")
    if {"model", "models"} <= options.keys():
        raise InputError("Give --model to fit one model, or --models to compare several; not both.")
    if "model" not in options and options.keys() & {"metric", "baseline_by"}:
        raise InputError("--metric and --baseline-by belong to one model. Add --model, as in --model cox.")
    if {"model", "horizon"} <= options.keys():
        raise InputError("--horizon belongs to the description of the groups. Leave out --model.")
    columns = inputs.keywords()
    of_births = columns.keys() - OPTIONS["survival_model"]
    data: Any = inputs.files[0]
    if design:
        if "time" not in columns or of_births - {"sheet"}:
            raise InputError("--fpc and replicate weights are for a table with --time and --event.")
        design |= {name: columns.pop(name) for name in columns.keys() & OPTIONS["read_survey"]}
        if design.get("cluster"):
            design["cluster"] = listed([design["cluster"]])
        data, options = read_survey(data, **design), options | columns
    elif not of_births:
        options |= columns
    elif "time" in columns and of_births == {"sheet"}:
        data = SheetPath(data, columns.pop("sheet"))
        options |= columns
    else:
        named = [*covariate_formula(options["formula"]).covariates]
        named += filter(None, map(options.get, ("entry", "baseline_by", "frailty", "frequency")))
        data = inputs.read(keep=list(dict.fromkeys(named)))[0]
    run: Any = survival_model if "model" in options else analyse_survival
    output.deliver(run(data=data, **options))


COMMANDS = [survival]
