"""`sae-bridge demo`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import sae_bridge as sb
from sae_bridge.cli.flags import command
from sae_bridge.cli.output import Output, command_line, output_flags

if TYPE_CHECKING:
    import pandas as pd

_FOLDER = Path("sae-bridge-demo")
_THRESHOLD = 0.08
_TITLE = "A simulated country"
_METHODS = {
    "direct": "the newer survey alone",
    "s2-direct": "both surveys, design-based",
    "smoothed": "both surveys, regions and covariates",
}


@command(output=output_flags(maps=False))
def demo(
    output: Output,
    seed: Annotated[int, typer.Option(help="Another number gives another country.")] = 1,
) -> None:
    """The whole job on a simulated country: two surveys in, a map of infant mortality out. Then a trend.

    The files go to sae-bridge-demo, unless --out names another folder.
    """

    out = output.out or _FOLDER
    country = sb.simulate_country(seed)
    files = country.save(out / "country")
    # From the files, as a user would, so that run.json can be repeated.
    surveys = [sb.read_births(files[name], area="sdist", region="v024") for name in ("older", "newer")]
    result = sb.mortality(
        surveys,
        "imr",
        method="smoothed",
        areas=files["areas"],
        covariates=files["covariates"],
        threshold=_THRESHOLD,
    )
    design_based = sb.mortality(surveys, "imr", method=["direct", "s2-direct"], areas=files["areas"])
    truth = country.truth("imr")
    tables = {
        method: rows.set_index("area").assign(truth=truth)
        for table in (design_based.table, result.table)
        for method, rows in table.groupby("method")
    }
    sections = [
        [_introduction(tables["direct"])],
        _highest(tables["smoothed"]),
        _closeness(tables),
        _trend(seed, out / "trend", output.title or _TITLE),
        _command(files, out),
    ]
    summary = "\n\n".join("\n".join(lines) for lines in sections)
    replace(output, out=out, map=files["map"], title=output.title or _TITLE).deliver(result, summary)


def _introduction(direct: "pd.DataFrame") -> str:
    return (
        f"Infant mortality in a simulated country of {len(direct)} districts, from two surveys.\n"
        f"The newer one missed {(direct['n'] == 0).sum()} of the districts, and found no infant death in "
        f"{((direct['n'] > 0) & (direct['deaths'] == 0)).sum()} others."
    )


def _highest(smoothed: "pd.DataFrame") -> list[str]:
    lines = [
        "The five highest smoothed rates, per 1,000",
        f"  {'district':<13}{'smoothed':>8}{'95% interval':>14}{'direct':>8}{'truth':>7}",
    ]
    rates = 1000 * smoothed[["estimate", "lower", "upper", "direct", "truth"]].nlargest(5, "estimate")
    for area, estimate, lower, upper, direct, truth in rates.map("{:.0f}".format).itertuples():
        interval = f"{lower} to {upper}"
        lines.append(f"  {area:<13}{estimate:>8}{interval:>14}{direct.replace('nan', '-'):>8}{truth:>7}")
    return lines


def _closeness(tables: dict[str, "pd.DataFrame"]) -> list[str]:
    sampled = tables["direct"]["estimate"].dropna().index
    lines = [
        f"Against the truth, per 1,000, in the {len(sampled)} districts that every method estimates",
        f"  {'method':<11}{'RMS error':>9}{'interval width':>16}{'covers':>8}  uses",
    ]
    for method, uses in _METHODS.items():
        rows = tables[method].loc[sampled]
        error = 1000 * ((rows["estimate"] - rows["truth"]) ** 2).mean() ** 0.5
        width = 1000 * (rows["upper"] - rows["lower"]).mean()
        covered = rows["truth"].between(rows["lower"], rows["upper"]).mean()
        lines.append(f"  {method:<11}{error:>9.1f}{width:>16.0f}{covered:>8.0%}  {uses}")
    return lines


def _trend(seed: int, out: Path, title: str) -> list[str]:
    """Saves the report of a second country, which has a history."""

    sizes: dict[str, Any] = {"districts": 24, "regions": 4, "clusters": 300}
    country = sb.simulate_country(seed, history=15, surveys=3, fall=0.15, shock=2, **sizes)
    files = country.save(out / "country")
    surveys = [
        sb.read_births(files[name], area="sdist", region="v024") for name in ("earlier1", "older", "newer")
    ]
    trend = sb.mortality_trend(surveys, "u5mr", years=(2005, 2021), areas=files["areas"], progress=False)
    trend.save(out, map=files["map"], title=title)
    first, *_, last = 1000 * trend.overall["estimate"]
    change = trend.change(2012, 2021, of="regions").set_index("area")["probability_fell"]
    shocked = country.areas.loc[country.areas["shocked"], "region"].iloc[0]
    return [
        "Under-five mortality through time in a second country, from three surveys",
        f"  It went from {first:.0f} per 1,000 in 2005 to {last:.0f} in 2021.",
        f"  Since 2012 a fall is least likely in {change.idxmin()}. The region where it rose is {shocked}.",
        f"  The report is {out / 'report.html'}, as `sae-bridge trend` makes it.",
    ]


def _command(files: dict[str, Path], out: Path) -> list[str]:
    path = {name: file.as_posix() for name, file in (files | {"out": out}).items()}
    lines = [
        ["sae-bridge", "mortality", path["older"], path["newer"]],
        f"--area sdist --region v024 --indicator imr --method smoothed --threshold {_THRESHOLD}".split(),
        ["--areas", path["areas"], "--covariates", path["covariates"]],
        ["--map", path["map"], "--title", _TITLE, "--out", path["out"]],
    ]
    return ["This command does the same. Put your own files in it:", f"  {command_line(lines)}"]
