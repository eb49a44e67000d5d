"""Any file or table of survey records to a checked `Survey`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from sae_bridge.areas.names import Corrections
from sae_bridge.errors import InputError, listing
from sae_bridge.files.tables import Source
from sae_bridge.notes import Note, note
from sae_bridge.options.option import several
from sae_bridge.options.table import public
from sae_bridge.survey.columns import DesignNote, later_stages, population_sizes
from sae_bridge.survey.keywords import ReplicateType
from sae_bridge.survey.layouts import Layout, Roles, find_layout
from sae_bridge.survey.reader import Reader
from sae_bridge.survey.records import Survey
from sae_bridge.survey.replicates import read_replicates, replicate_titles, spanned
from sae_bridge.survey.replication import Replicates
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
    cluster: DesignColumn | Sequence[str] = None,
    stratum: DesignColumn | Sequence[str] = None,
    fpc: str | Sequence[str] | None = None,
    replicates: DesignColumn | Sequence[str] = None,
    replicate_type: ReplicateType | None = None,
    fay_rho: float | None = None,
    replicate_scale: float | Sequence[float] | None = None,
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
    all_up_to = np.inf if isinstance(source, pd.DataFrame) else _NARROW
    find = partial(find_design, replicates, weight)
    return survey_of(Reader("read_survey", arguments, find, "record", all_up_to))


def survey_of(reader: Reader) -> Survey:
    """The reader's rows and their design. Its `table` then holds the rows that were kept."""
    records = weigh(reader)
    unusable = Unusable(reader.table)
    reader.mark_blank_design(unusable)
    unusable.note_left_out()
    reader.leave_out(unusable.rows, records)
    reader.read_design(records)
    if reader.given["fpc"] is not None:
        _read_stages(reader, records)
    elif "later fpc" in reader.roles:
        clusters, sizes = (reader.roles[role] + reader.roles[f"later {role}"] for role in ("cluster", "fpc"))
        records |= later_stages(reader.table, clusters, sizes, records)
    elif len(several(reader.given["cluster"])) > 1:
        note("Without fpc, the first stage's clusters give the whole variance, so later stages are not used.")
    found, rows = _replicates(reader, records), reader.rows
    records.pop("sampled", None)
    fields = reader.finish(records, needs_area=False)
    assert reader.rows is rows  # the replicates are row for row
    return Survey(**fields, _replicates=found)


def _read_stages(reader: Reader, records: dict[str, Any]) -> None:
    sizes, named = reader.roles["fpc"], reader.given["cluster"] is not None
    clusters = reader.roles.get("cluster", []) if named else several(reader.columns.get("cluster", []))
    records["fpc"], records["sampled"] = population_sizes(reader.table, sizes[0], records)
    records |= (later := later_stages(reader.table, clusters, sizes, records))
    if later:
        text = f"The variances count {len(later) // 2 + 1} stages of sampling, with the fpc {listing(sizes)}."
        note(Note(text, DesignNote.STAGES))
    if reader.given["weight"] is not None or "weight" in reader.columns:
        return
    shares = [records["sampled"] / records["fpc"], *(later[name] for name in later if "share" in name)]
    if (chance := np.prod(shares, axis=0)).all():
        records["weight"] = 1 / chance
        note(f"The weights come from {listing(sizes)}: the population's units over the sample's.")
    elif later:
        raise InputError("The weights follow from fpc only if every stage has one. Give those, or weight.")


def _replicates(reader: Reader, records: dict[str, Any]) -> Replicates | None:
    if not (titles := reader.roles.get("replicates")):
        if any(reader.given[name] is not None for name in ("replicate_type", "fay_rho", "replicate_scale")):
            raise InputError("Name the replicate weights with replicates: a list of columns, or a prefix.")
        return None
    if "unit2" in records:
        raise InputError("Replicate weights stand for every stage of sampling. Leave out fpc, or replicates.")
    reader.columns["replicates"] = spanned(titles)
    return read_replicates(reader.table, titles, reader.columns.get("weight", ""), records, reader.given)


def find_design(
    replicates: Any, weight: Any, titles: list[str], name: str, named: Roles
) -> tuple[Layout | None, Roles]:
    """The layout, and the columns of the design. `replicates` and `weight` are the user's keywords."""
    layout = find_layout(titles)
    roles = layout.roles(titles, name) if layout else {}
    used = "" if weight is False else (roles | named).get("weight", [""])[0]
    found = replicate_titles(replicates, used, titles, name)
    return layout, roles | ({"replicates": found} if found else {})
