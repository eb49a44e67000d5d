"""Any file or table of survey records to a checked `Survey`."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from sae_bridge.areas.names import Corrections
from sae_bridge.errors import listing
from sae_bridge.files.tables import Source
from sae_bridge.flags import Topic, doubt
from sae_bridge.options import public
from sae_bridge.survey.columns import population_sizes, read_weights
from sae_bridge.survey.layouts import DHS_WEIGHTS, LAYOUTS, Layout, Roles, find_layout
from sae_bridge.survey.reader import Reader
from sae_bridge.survey.records import Survey
from sae_bridge.survey.unusable import MOST_UNUSABLE, Unusable

DesignColumn: TypeAlias = str | Literal[False] | None
# A wider file gives up its variables as they are asked for.
_NARROW = 30


@public
def read_survey(
    source: Source,
    *,
    area: str | None = None,
    region: str | None = None,
    weight: DesignColumn = None,
    cluster: DesignColumn = None,
    stratum: DesignColumn | Sequence[str] = None,
    fpc: str | None = None,
    keep: Sequence[str] | None = None,
    rename: Corrections | None = None,
    id: str | Sequence[str] | None = None,
    auxiliary: str | None = None,
    auxiliary_below: float | None = None,
    coordinates: Source | None = None,
    boundaries: Source | None = None,
    sheet: str | None = None,
) -> Survey:
    """Read and check the design and the areas of any survey's records, from a path or a DataFrame.

    DHS, MICS and IPUMS files bring their own design, and keywords override it. `weight`, `cluster` or
    `stratum=False` does without that column, and several strata columns are crossed. `fpc` holds the number
    of sampling units in the population of each stratum, or the share sampled. With `coordinates` and
    `boundaries`, clusters are placed on the map, and `area` is the map's column.
    """
    arguments = dict(locals())
    reader = Reader(
        "read_survey", arguments, _find, "record", np.inf if isinstance(source, pd.DataFrame) else _NARROW
    )
    records: dict[str, Any] = {"weight": np.ones(len(reader.rows))}
    if "weight" in reader.columns:
        _weigh(reader, records)
    unusable = Unusable(reader.table)
    reader.mark_blank_design(unusable)
    reader.notes += unusable.notes()
    reader.leave_out(unusable.rows, records)
    reader.read_design(records)
    if fpc is not None:
        records["fpc"], sampled = population_sizes(reader.table, reader.columns["fpc"], records, reader.notes)
        if weight is None and "weight" not in reader.columns and np.isfinite(records["fpc"]).all():
            records["weight"] = records["fpc"] / sampled
            reader.notes.append(f"The weights come from {fpc}: the population's units over the sample's.")
    return Survey(**reader.finish(records, needs_area=False))


def _find(titles: list[str], name: str, named: Roles) -> tuple[Layout | None, Roles]:
    layout = find_layout(titles)
    return layout, layout.roles(titles, name) if layout else {}


def _weigh(reader: Reader, records: dict[str, Any]) -> None:
    """Rows of weight 0 stay for the count of clusters, as in R, if they say which cluster they are in."""
    title = reader.columns["weight"]
    records["weight"] = weights = read_weights(reader.table, title, title.casefold() in DHS_WEIGHTS)
    if reader.given["weight"] is None:
        reader.notes += _doubts_on_choice(reader, title)
    blank, zero = np.isnan(weights), weights == 0
    many = bool(blank.mean() > MOST_UNUSABLE)
    reader.note_rows("Records with no weight were left out, in", title, blank, doubtful=many)
    reader.note_rows("Records with a weight of 0 count in no estimate, in", title, zero)
    for part in reader.design_titles() if zero.any() else ():
        blank |= zero & reader.blank(part)
    reader.leave_out(blank, records)


def _doubts_on_choice(reader: Reader, title: str) -> list[str]:
    values = pd.to_numeric(reader.table.frame[title], errors="coerce").dropna()
    if reader.programme == "DHS" and values.max() < 100 and values.nunique() > 1 and not (values % 1).any():
        text = (
            f"{title} was taken for DHS's weight, but it holds small whole numbers. If this is no DHS file, "
            "name its weight, cluster and stratum, or give False for each."
        )
        return [doubt(text, Topic.DESIGN)]
    weights = {layout.weight.casefold() for layout in LAYOUTS} - {title.casefold()}
    if others := [other for other in reader.titles if other.casefold() in weights]:
        return [f"Of the file's weights, {title} is used, not {listing(others)}. weight chooses another."]
    return []
