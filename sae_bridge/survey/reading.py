"""Any file or table of survey records to a checked `Survey`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from sae_bridge.areas.names import Corrections
from sae_bridge.files.tables import Source
from sae_bridge.notes import note
from sae_bridge.options.table import public
from sae_bridge.survey.columns import population_sizes
from sae_bridge.survey.layouts import Layout, Roles, find_layout
from sae_bridge.survey.reader import Reader
from sae_bridge.survey.records import Survey
from sae_bridge.survey.unusable import Unusable
from sae_bridge.survey.weights import weigh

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
    missing: Mapping[str, Any] | None = None,
    rename: Corrections | None = None,
    id: str | Sequence[str] | None = None,
    auxiliary: str | None = None,
    auxiliary_below: float | None = None,
    coordinates: Source | None = None,
    boundaries: Source | None = None,
    sheet: str | None = None,
) -> Survey:
    """Read and check the design and the areas of any survey's records.

    Files of a known layout, such as DHS, MICS or IPUMS, bring their own design, and keywords override it.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> people = {"district": ["A", "A", "B", "B"], "w": [90, 110, 40, 60], "age": [31, 52, 24, 47]}
    >>> survey = sb.read_survey(people, area="district", weight="w")
    """
    arguments = dict(locals())
    reader = Reader(
        "read_survey", arguments, _find, "record", np.inf if isinstance(source, pd.DataFrame) else _NARROW
    )
    return survey_of(reader)


def survey_of(reader: Reader) -> Survey:
    """The reader's rows and their design. Its `table` then holds the rows that were kept."""
    fpc, weight = reader.given["fpc"], reader.given["weight"]
    records = weigh(reader)
    unusable = Unusable(reader.table)
    reader.mark_blank_design(unusable)
    unusable.note_left_out()
    reader.leave_out(unusable.rows, records)
    reader.read_design(records)
    if fpc is not None:
        records["fpc"], sampled = population_sizes(reader.table, reader.columns["fpc"], records)
        if weight is None and "weight" not in reader.columns and np.isfinite(records["fpc"]).all():
            records["weight"] = records["fpc"] / sampled
            note(f"The weights come from {fpc}: the population's units over the sample's.")
    return Survey(**reader.finish(records, needs_area=False))


def _find(titles: list[str], name: str, named: Roles) -> tuple[Layout | None, Roles]:
    layout = find_layout(titles)
    return layout, layout.roles(titles, name) if layout else {}
