"""The flags that the mortality and study commands share, and how their text becomes a value."""

from pathlib import Path
from typing import Annotated, Any

import typer

_TWO, _MODEL = "Indirect and two-survey methods", "The smoothed method"

Risk = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="life-table (the default with dates), km (without), or ecdf (Zaman's)."
    ),
]
Period = Annotated[
    str, typer.Option(metavar="MONTHS", help="Months before the interview, or 'none' for all births.")
]
Level = Annotated[float, typer.Option(help="The confidence level of the intervals.")]
Areas = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="All areas and their regions, so that unsampled ones get a row."),
]
Alpha = Annotated[
    str, typer.Option(metavar="WEIGHT", help="Of the older survey, or 'auto'.", rich_help_panel=_TWO)
]
Psi = Annotated[
    str, typer.Option(metavar="WEIGHT", help="Of a composite's direct part, or 'auto'.", rich_help_panel=_TWO)
]
AuxiliaryMeans = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The auxiliary's known mean in each area.", rich_help_panel=_TWO),
]
Slope = Annotated[
    str,
    typer.Option(metavar="WHERE", help="Fit the regression 'overall' or by 'area'.", rich_help_panel=_TWO),
]
Revisited = Annotated[
    bool, typer.Option("--revisited", help="Both surveys visited the same clusters.", rich_help_panel=_TWO)
]
Covariates = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A row to each area; every column is used.", rich_help_panel=_MODEL),
]
Neighbours = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="A map, a matrix, pairs or a .gal file.", rich_help_panel=_MODEL),
]


def listed(values: list[str] | None) -> list[str] | None:
    """The values of a flag that is repeated, or joined by commas."""
    return [part.strip() for value in values for part in value.split(",") if part.strip()] if values else None


def number_or_text(text: str) -> Any:
    """The library checks the value, and words its own refusal."""
    try:
        number = float(text)
    except ValueError:
        return text
    return int(number) if number.is_integer() else number


def months(text: str) -> Any:
    return None if text.casefold() in ("none", "all") else number_or_text(text)
