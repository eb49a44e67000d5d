"""`sae-bridge study` and `sae-bridge cross-validate`."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

import sae_bridge as sb
from sae_bridge.cli.flags import command, listed, option, options_of, spelled
from sae_bridge.cli.inputs import Inputs, files_of, placed_on_map, run_with_map
from sae_bridge.cli.output import Output, output_flags, say
from sae_bridge.errors import InputError, check_choice
from sae_bridge.options.option import NumberOrText, Truth
from sae_bridge.options.table import OPTIONS

_FILES = "One file, or two with the older first, taken as the population."
_Outcome = Annotated[
    str | None,
    option("TEXT", "A column or an expression to estimate from any records, in place of mortality."),
]


@command(
    inputs=files_of("read_births", _FILES, optional=True),
    options=options_of("study_grid"),
    output=output_flags(),
)
def study(
    *,
    simulated: Annotated[
        bool, typer.Option("--simulated", help="Survey the simulated country in place of files.")
    ] = False,
    country: Annotated[
        list[str] | None, option("KEY=VALUE", "An option of simulate_country, such as fall=0.3.")
    ] = None,
    n: Annotated[
        list[str] | None,
        option(
            "SIZE",
            "Records in a sample: 5000, or 3000+5000 for the older and the newer survey. With two files, "
            "two plain numbers are one for each. By default, a quarter of the population.",
        ),
    ] = None,
    outcome: _Outcome = None,
    census: Annotated[
        bool | None,
        typer.Option(
            "--census/--sample",
            help="Whether the file is a whole population. By default, if it has an --outcome and no weights.",
            show_default=False,
        ),
    ] = None,
    options: dict[str, Any],
    output: Output,
    inputs: Inputs,
) -> None:
    """Compare methods over repeated samples from a census or your surveys, or from a simulated country.

    Several values of --n, --alpha or --psi make a grid.
    """
    from sae_bridge.analyses.studies.checkpoint import FILE_NAME

    if simulated or country:
        population = _country(inputs, outcome, listed(country))
    else:
        population = placed_on_map(_files(inputs, outcome, options, ", or else --simulated"), output).read()
    varied = {"n": _sizes(n or [], len(inputs.files))} | {
        name: options.pop(name, []) for name in ("alpha", "psi")
    }
    grid = max(map(len, varied.values())) > 1 or options.keys() & {"target_rmse", "target_cv"}
    options |= {name: values if grid else values[0] for name, values in varied.items() if values}
    checkpoint = options.pop("checkpoint", None)
    folder = Path(checkpoint) if checkpoint else output.out
    run: Any = sb.study_grid if grid else sb.study
    try:
        result = run(population, **output.with_map(options), census=census, checkpoint=folder)
    except KeyboardInterrupt:
        if folder and (folder / FILE_NAME).exists():
            say(f"\nStopped. The same command resumes from {folder}.", error=True)
            say(f"Don't share its {FILE_NAME}, which withholds no small area.", error=True)
        raise
    output.deliver(result)
    if output.out and not checkpoint:
        # The study is saved, and its checkpoint would only bar the folder to the next one.
        with suppress(OSError):
            (output.out / FILE_NAME).unlink()


@command(
    inputs=files_of("read_births", "One file, or two with the older first."),
    options=options_of("cross_validate"),
    output=output_flags(),
)
def cross_validate(
    *, outcome: _Outcome = None, options: dict[str, Any], output: Output, inputs: Inputs
) -> None:
    """Which method is best on your survey, judged on clusters that are held out."""

    output.deliver(run_with_map(sb.cross_validate, _files(inputs, outcome, options), options, output))


def _files(inputs: Inputs, outcome: str | None, options: dict[str, Any], otherwise: str = "") -> Inputs:
    """Births, or any records if there is an outcome, which then goes into `options`."""
    if not inputs.files or len(inputs.files) > 2:
        raise InputError(f"Give one births file, or two with the older first{otherwise}.")
    if outcome is None:
        return inputs
    if idle := [
        name
        for name in (*inputs.flags, *options.keys() & {"indicator"})
        if name not in OPTIONS["read_survey"]
    ]:
        raise InputError(f"{spelled(idle[0])} is for child mortality. Leave it out, or leave out --outcome.")
    options["indicator"] = outcome
    return replace(inputs, reader="read_survey")


def _country(inputs: Inputs, outcome: str | None, settings: list[str]) -> Any:
    if inputs.files or inputs.flags or outcome:
        raise InputError(
            "The simulated country takes no file and no flag that names a column. Leave them out."
        )
    from sae_bridge.analyses.studies.country.country import simulate_country

    options, rows = {}, OPTIONS["simulate_country"]
    for setting in settings:
        name, _, value = setting.partition("=")
        check_choice("--country", name := name.replace("-", "_"), rows)
        if name in options:
            raise InputError(f"--country sets {name} twice. Give it once.")
        if truth := isinstance(rows[name].kind, Truth):
            check_choice(name, value.casefold() or "true", ("true", "false"))
        options[name] = value.casefold() != "false" if truth else NumberOrText().parse(value)
    return simulate_country(**options)


def _sizes(given: list[str], files: int) -> list[list[Any]]:
    if any(re.search(r"(^|\+)\d\d?,\d{3}\b", text) for text in given):
        raise InputError("Write --n without a thousands separator: 5000, not 5,000.")
    sizes = [[NumberOrText().parse(part) for part in text.split("+")] for text in listed(given)]
    # Like the flags that name columns, it may be given once for each file.
    if files == 2 and [len(size) for size in sizes] == [1, 1]:
        return [sizes[0] + sizes[1]]
    return sizes


COMMANDS = [study, cross_validate]
