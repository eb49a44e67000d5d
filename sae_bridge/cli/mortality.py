"""`sae-bridge mortality`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sae_bridge.cli.births_flags import BirthsReader, births_flags
from sae_bridge.cli.output import CheckR, Map, MapKey, Out, deliver, neighbour_keywords
from sae_bridge.cli.rate_flags import (
    Alpha,
    Areas,
    AuxiliaryMeans,
    Covariates,
    Level,
    Neighbours,
    Period,
    Psi,
    Revisited,
    Risk,
    Slope,
    listed,
    months,
    number_or_text,
)
from sae_bridge.errors import InputError

_KNOWN = "Known totals"


@births_flags("One births file, or two with the older first.")
def mortality(
    reader: BirthsReader,
    indicator: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="nmr, pnmr, imr, cmr, u5mr (the default) or an age in months. Repeat it, or use commas.",
        ),
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="direct (the default for one file), synthetic, composite, smoothed, or a two-survey method "
            "such as s1-direct or s2-composite-regression. Repeat it, or use commas.",
        ),
    ] = None,
    curve: Annotated[
        bool, typer.Option("--curve", help="Give F(t) by age: at the --indicator ages, or the DHS bands.")
    ] = False,
    risk: Risk = None,
    period: Period = "60",
    variance_method: Annotated[
        str, typer.Option(metavar="NAME", help="taylor, or jackknife as in DHS reports.")
    ] = "taylor",
    level: Level = 0.95,
    areas: Areas = None,
    alpha: Alpha = "0.3",
    psi: Psi = "0.4",
    auxiliary_means: AuxiliaryMeans = None,
    slope: Slope = "overall",
    revisited: Revisited = False,
    covariates: Covariates = None,
    neighbours: Neighbours = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            help="For smoothed: give the chance of exceeding this rate. By default, the SDG target."
        ),
    ] = None,
    population: Annotated[
        list[str] | None,
        typer.Option(
            metavar="N|FILE",
            help="Children in all, or by area, for a finite-population correction.",
            rich_help_panel=_KNOWN,
        ),
    ] = None,
    post_strata: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Post-stratify by this column.", rich_help_panel=_KNOWN),
    ] = None,
    post_totals: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Two columns: each post-stratum, and its total.", rich_help_panel=_KNOWN
        ),
    ] = None,
    out: Out = None,
    map: Map = None,
    map_key: MapKey = None,
    check_r: CheckR = False,
) -> None:
    """Child mortality for every area, with intervals, from one survey or two."""
    from sae_bridge import rates

    if len(reader.files) > 2:
        raise InputError(f"Give one births file or two, the older first, not {len(reader.files)}.")
    options: dict[str, Any] = {
        "method": listed(method),
        "risk": risk,
        "period": months(period),
        "variance_method": variance_method,
        "level": level,
        "areas": areas,
        "alpha": number_or_text(alpha),
        "psi": number_or_text(psi),
        "auxiliary_means": auxiliary_means,
        "slope": slope,
        "revisited": revisited,
        "covariates": covariates,
        **neighbour_keywords(neighbours, map_key),
        "threshold": threshold,
        "population": _one_or_pair([number_or_text(value) for value in population or ()]),
        "post_strata": post_strata,
        "post_totals": _one_or_pair(post_totals or []),
    }
    surveys = reader.read(keep=[post_strata] if post_strata else [])
    wanted = [listed(indicator)] if indicator else []
    run: Any = rates.mortality_curve if curve else rates.mortality
    deliver(run(surveys, *wanted, **options), out=out, map=map, map_key=map_key, check_r=check_r)


def _one_or_pair(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else values or None
