"""A survey's checked records, and the file that they came from."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, counted
from sae_bridge.files.tables import Table, as_table, find_column, with_missing
from sae_bridge.notes import is_about
from sae_bridge.options.table import public
from sae_bridge.parts import load
from sae_bridge.provenance import Call, InputFile
from sae_bridge.result import Immutable
from sae_bridge.survey.columns import DesignNote
from sae_bridge.survey.design import Calibrated
from sae_bridge.survey.keywords import CalibrationMethod
from sae_bridge.survey.replication import Replicates

# Ends the name of a column that holds the codes which were taken out of another.
BLANKED = " (blanked codes)"
LATER_STAGE = re.compile(r"(unit|share)\d")


@dataclass(frozen=True, eq=False)
class Origin:
    """The file or table behind a survey. `rows` are its rows there, and `loaded` what is in memory."""

    call: Call
    titles: tuple[str, ...]
    loaded: Table
    size: int
    rows: np.ndarray | slice
    programme: str
    # The columns that were read first. They choose the same sheet and the same rows again.
    first: tuple[str, ...]
    # The codes that were taken out of the columns of `keep`.
    blanked: pd.DataFrame

    def table(self, titles: Sequence[str]) -> Table:
        table = self.loaded
        if lacking := [title for title in titles if title not in table.frame]:
            table = self._read_again(lacking)
        return table._replace(frame=table.frame[list(titles)].iloc[self.rows])

    def _read_again(self, lacking: list[str]) -> Table:
        file, name = self.call.inputs["source"], self.loaded.name
        remedy = f"Read it again. With keep={lacking}, those columns are loaded at once."
        if not isinstance(file, InputFile) or not file.path.is_file():
            raise InputError(f"{name} has been moved or deleted since it was read. {remedy}")
        if InputFile.of(file.path).sha256 != file.sha256:
            raise InputError(f"{name} has changed since it was read. {remedy}")
        wanted = list(dict.fromkeys([*self.first, *lacking]))
        sheet = file.sheet or self.call.options.get("sheet")
        table = as_table(
            file.path, pick=lambda titles, _: [find_column(titles, t, name) for t in wanted], sheet=sheet
        )
        if len(table.frame) != self.size:
            raise InputError(f"{name} has other rows when it is read with {lacking[0]}. {remedy}")
        return with_missing(table, self.call.options.get("missing"))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Survey(Immutable):
    """One row a record, as `read_survey` returns them.

    `records` has a default index, and always these columns:

    area      categorical of text labels, in the order of their codes; one label where none was named.
              A record whose area is missing counts in the design and in the whole sample.
    weight    float; 1 where the survey has none. A record of weight 0 counts only in the design.

    These are there only where the survey has them:

    region              categorical of text labels; each area lies in one region
    cluster, stratum    categorical of text labels; each cluster lies in one stratum
    cluster_number      the file's own label, where one recurs in several strata
    fpc                 float, the sampling units in the population of the record's stratum
    unit2, share2, ...  the record's unit at a later stage, and the share of such units that were sampled
    id                  text, unique
    auxiliary           float

    An area may have a label but no record. `area_regions` gives the region of those too.
    `covariates` has the same rows, and the columns of `keep` under the names that were asked for.
    `columns` gives the file's column for each keyword that was given or found.
    `context` is empty, but in a sample that `study` or `cross_validate` drew. There it has the population
    sizes, areas and options, which `mortality`, `estimate` and `nested_error` take as their defaults.
    """

    # Where its records tell two surveys apart without any variable.
    _outcomes: ClassVar[tuple[str, ...]] = ()
    _nouns: ClassVar[tuple[str, str, str]] = ("record", "records", "records")

    records: pd.DataFrame
    covariates: pd.DataFrame
    columns: dict[str, str]
    name: str
    notes: tuple[str, ...]
    call: Call
    area_regions: dict[str, str] = field(default_factory=dict)
    context: dict[str, Any] = field(default_factory=dict)
    _origin: Origin | None = None
    _replicates: Replicates | None = None
    _calibrated: Calibrated | None = None

    @public
    def calibrate(self, totals: Mapping[str, Any], method: CalibrationMethod = "linear") -> "Survey":
        """The survey with weights that reproduce known totals. Its standard errors allow for that.

        Examples
        --------
        >>> import sae_bridge as sb
        >>> survey = sb.read_survey({"sex": ["f", "f", "m", "m"], "w": [90, 110, 40, 60]}, weight="w")
        >>> survey = survey.calibrate({"sex": {"f": 160, "m": 150}})
        """
        return load("survey.calibration:calibrated")(self, totals, method)

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns that an analysis can use."""
        origin = origin_of(self)
        return (
            origin.titles if origin else tuple(n for n in vars(self)["covariates"] if not n.endswith(BLANKED))
        )

    def __len__(self) -> int:
        return len(records_of(self))

    def _counts(self) -> list[str]:
        return [counted(len(self), "record")]

    def __repr__(self) -> str:
        records = records_of(self)
        sizes = self._counts()
        sizes += [counted(records[role].nunique(), role) for role in ("area", "cluster") if role in records]
        head = f"{type(self).__name__} of {self.name}: {', '.join(sizes)}"
        return "\n".join([head, *(f"- {note}" for note in self.notes)])


AnySurvey = TypeVar("AnySurvey", bound=Survey)


def records_of(survey: Survey) -> pd.DataFrame:
    """The records themselves, for reading only. `survey.records` copies them, which is slow for a million."""
    return vars(survey)["records"]


def reading_of(survey: Survey) -> Call:
    """The call that read it."""
    return survey.call.inputs["self"] if survey.call.function == ".calibrate" else survey.call


def beyond_first_stage(survey: Survey) -> str:
    """Words for what its variances rest on besides weights, clusters and strata; empty if nothing."""
    parts = {
        "replicate weights": survey._replicates is not None,
        "later stages": "unit2" in records_of(survey),
        "calibration": survey._calibrated is not None,
    }
    return " and ".join(words for words, present in parts.items() if present)


def with_units(survey: Survey) -> pd.DataFrame:
    """Its records. Where the file names no clusters, its replicates' units stand for them."""
    frame, replicates = records_of(survey), survey._replicates
    if replicates is None or "cluster" in frame:
        return frame
    return frame.assign(cluster=pd.Categorical.from_codes(replicates.unit, range(replicates.unit.max() + 1)))


def first_stage(survey: AnySurvey) -> AnySurvey:
    """The survey with its weights, clusters and strata alone, for a model or for drawing samples."""
    if not (beyond := beyond_first_stage(survey)):
        return survey
    dropped = f"Only the weights, clusters and strata of {survey.name} are read here, not its {beyond}."
    records, columns = with_units(survey), dict(survey.columns)
    if replicates := columns.pop("replicates", None):
        records = records.assign(cluster=records["cluster"].cat.rename_categories(str))
        columns.setdefault("cluster", f"the units of {replicates}")
        dropped += f" The clusters are {columns['cluster']}."
    untrue = DesignNote.REPLICATES, DesignNote.STAGES
    return replace(
        survey,
        records=records.drop(columns=list(filter(LATER_STAGE.match, records))),
        columns=columns,
        notes=(
            *(text for text in survey.notes if not any(is_about(text, topic) for topic in untrue)),
            dropped,
        ),
        _replicates=None,
        _calibrated=None,
    )


def origin_of(survey: Survey) -> Origin | None:
    """None for a sample drawn from a survey, whose rows are no longer the file's."""
    origin = survey._origin
    if origin is None or origin.call is not reading_of(survey):
        return None
    rows = origin.size if isinstance(origin.rows, slice) else len(origin.rows)
    return origin if rows == len(survey) else None


def check_distinct(surveys: Sequence[Survey]) -> None:
    """Refuse a survey that is given twice, and two that share most records. Those would count double."""
    for place, newer in enumerate(surveys):
        for older in surveys[:place]:
            if "id" in records_of(older) and "id" in records_of(newer):
                continue  # Matched records count once.
            shared = _shared(older, newer)
            both = f"Two surveys ({' and '.join(dict.fromkeys([older.name, newer.name]))})"
            if shared == 1 and len(older) == len(newer):
                raise InputError(
                    f"{both} hold the same records. One survey given twice would make the standard errors "
                    "too small. Give it once, or give the other round."
                )
            if shared > 0.9:
                raise InputError(
                    f"{both} share {shared:.0%} of the smaller one's records, which would count twice. "
                    "If they are one survey, give it once. If the same people were seen again, match them "
                    "with id=."
                )


def _shared(older: Survey, newer: Survey) -> float:
    """The share of the smaller survey's records that the other has too. 0 where that could be chance."""
    outcomes = [name for name in older._outcomes if name in records_of(older) and name in records_of(newer)]
    frames = [records_of(s)[outcomes] if outcomes else s.covariates for s in (older, newer)]
    if not frames[0].shape[1] or list(frames[0]) != list(frames[1]):
        return 0
    if "interview" in outcomes and not np.intersect1d(*(pd.unique(f["interview"]) for f in frames)).size:
        return 0
    keys = []
    for survey, frame in zip((older, newer), frames, strict=True):
        records = records_of(survey)
        # Single precision, as two formats of one file may keep the weights differently.
        frame = frame.assign(_weight=records["weight"].astype(np.float32))
        keys.append(pd.util.hash_pandas_object(frame, index=False).to_numpy())
    smaller, larger = sorted(keys, key=len)
    telling = len(pd.unique(smaller)) >= min(max(len(smaller) / 4, 20), 500)
    if len(smaller) == len(larger):
        in_order = np.array_equal(*keys) and np.array_equal(
            *(records_of(s)["area"].cat.codes for s in (older, newer))
        )
        if in_order or (telling and np.array_equal(np.sort(smaller), np.sort(larger))):
            return 1
    weighted = records_of(older)["weight"].nunique() >= 20
    return min(float(np.isin(smaller, larger).mean()), 0.999) if telling and weighted and outcomes else 0
