"""The steps from a file to checked records that `read_survey` and `read_births` share."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, listing
from sae_bridge.files.columns import is_declared
from sae_bridge.files.formats.r_files import SAVED_REPLICATE
from sae_bridge.files.tables import (
    as_labels,
    as_table,
    find_column,
    first_rows,
    label,
    labels,
    refuse_rows,
)
from sae_bridge.notes import Note, Topic, note, noted
from sae_bridge.options.option import Column, several
from sae_bridge.options.table import OPTIONS
from sae_bridge.provenance import Call
from sae_bridge.survey import areas as area_columns
from sae_bridge.survey.answers import auxiliary, without_special_codes
from sae_bridge.survey.columns import (
    crossed,
    design_note,
    identifiers,
    lacking_design,
    nested,
    note_weight,
    restarted,
)
from sae_bridge.survey.layouts import DESIGN, Layout, Roles, advised_strata, present
from sae_bridge.survey.records import BLANKED, Origin
from sae_bridge.survey.unusable import Unusable
from sae_bridge.survey.variables import carried

# From a file's column names, its name and the user's roles: the layout, and the other roles' columns.
Finder = Callable[[list[str], str, Roles], tuple[Layout | None, Roles]]
_LISTS = ("keep", "id")


class Reader:
    """One file on its way to records. `table` holds the rows that remain, under their own row numbers.

    `arguments` are those of the public `function`. A table of at most `all_up_to` columns is loaded whole.
    """

    def __init__(
        self, function: str, arguments: Mapping[str, Any], find: Finder, unit: str, all_up_to: float = 0
    ) -> None:
        self.function, self.unit, self._find, self._all_up_to = function, unit, find, all_up_to
        self.given = _checked(arguments)
        names = [self.given["area"], self.given["region"], *(self.given["id"] or ())]
        what, sheet = f"the {'births' if unit == 'birth' else 'survey'} table", self.given["sheet"]
        self._titles: dict[frozenset[str], list[str]] = {}
        self.loaded = as_table(
            self.given["source"],
            what,
            pick=self._pick,
            text=names,
            sheet=sheet,
            missing=self.given["missing"],
        )
        self.table, self.rows = self.loaded, np.arange(len(self.loaded.frame))
        self.titles = self._titles.get(frozenset(self.loaded.frame), list(self.loaded.frame))
        self.layout, self.roles = self._roles(self.titles, self.loaded.name)
        if unit == "birth" and ("later fpc" in self.roles or any(map(SAVED_REPLICATE.match, self.titles))):
            raise InputError(
                f"{self.loaded.name} holds a survey design with replicate weights or several stages, which "
                "births cannot take. Save its variables, weights, clusters and strata as a data frame."
            )
        self.strata = self.roles.get("stratum", []) if self.given["stratum"] else []
        self.columns = self._one_column_a_role()
        note(design_note(self.layout, self.columns, unit))
        lacking = [role for role in DESIGN if role not in self.columns and self.given[role] is None]
        if "replicates" not in self.columns:
            lacking.append("replicates")
        elif "cluster" in lacking:
            lacking.remove("cluster")
        lacking_design(self.layout, lacking, self.titles, self.loaded.name)
        self._advice_on_strata()

    @property
    def programme(self) -> str:
        return self.layout.programme if self.layout else ""

    def _roles(self, titles: list[str], name: str) -> tuple[Layout | None, Roles]:
        named = {
            role: [find_column(titles, title, name, role) for title in several(wanted)]
            for role, wanted in self.given.items()
            if isinstance(OPTIONS[self.function][role].kind, Column) and wanted not in (None, False)
            if not (role == "area" and self.given["coordinates"] is not None)
        }
        layout, found = self._find(titles, name, named)
        return layout, {role: own for role, own in found.items() if self.given.get(role) is not False} | named

    def _pick(self, titles: list[str], name: str) -> list[str]:
        layout, roles = self._roles(titles, name)
        if layout and layout.programme == "DHS" and "sample" in roles:
            prefix = roles["sample"][0][:-3]
            roles |= present(
                {"advised": [prefix + n for n in ("023", "024", "025", "101", "102")]}, titles, name
            )
        wanted = list(dict.fromkeys(title for own in roles.values() for title in own)) or titles[:1]
        wanted = titles if len(titles) <= self._all_up_to else wanted
        # Each sheet of a workbook is tried.
        self._titles.setdefault(frozenset(wanted), titles)
        return wanted

    def _one_column_a_role(self) -> dict[str, str]:
        """DHS leaves a design column that does not apply blank, or 0 throughout."""
        frame, columns = self.loaded.frame, {}
        for role, titles in self.roles.items():
            if role in ("cluster", "stratum") and self.given[role] is None:
                titles = [t for t in titles if not {label(v) for v in frame[t].unique()[:3]} <= {"", "0"}]
            if titles:
                columns[role] = titles[0]
        if "stratum" in columns:
            self.strata = self.strata or [columns["stratum"]]
            columns["stratum"] = " × ".join(self.strata)
        if "sample" in columns and len(samples := as_labels(frame[columns["sample"]]).categories) > 1:
            raise InputError(
                f"There are several surveys in {self.loaded.name}: its {columns['sample']} holds "
                f"{listing(samples)}. They would be blended into one estimate. Read each by itself."
            )
        return columns

    @property
    def sample(self) -> str:
        """The survey's code, such as DHS's ET7, where the file has one."""
        if "sample" not in self.columns:
            return ""
        found = self.loaded.frame[self.columns["sample"]].dropna()
        return label(found.iloc[0]) if len(found) else ""

    def _advice_on_strata(self) -> None:
        """No strata are changed unasked: a country's other surveys of the same phase share its code."""
        if self.programme != "DHS" or self.given["stratum"] is not None:
            return
        prefix = (self.columns.get("sample") or self.columns.get("cluster") or "v000")[:-3].casefold()
        advised = advised_strata(self.sample, prefix)
        if not advised and "stratum" in self.roles and not self.strata:
            advised = [f"{prefix}024", f"{prefix}025"]
        found = present({"": advised}, list(self.loaded.frame), self.loaded.name).get("", [])
        if self.strata and found and len(found) == len(advised):
            frame = self.loaded.frame
            groupings = [frame[self.strata], frame[found], frame[list({*self.strata, *found})]]
            if len({len(grouping.drop_duplicates()) for grouping in groupings}) == 1:
                return
        text = (
            f"For such a survey the DHS Program advises stratum={advised} (--stratum {','.join(advised)}). "
            "The report's appendix on the sample has the last word."
        )
        if advised:
            note(Note(text, Topic.DESIGN))

    def blank(self, title: str) -> np.ndarray:
        values = self.table.frame[title]
        empty = values.isna().to_numpy() if values.dtype.kind in "iuf" else as_labels(values).isna()
        return empty | is_declared(self.table, values)

    def design_titles(self) -> list[str]:
        return [*([self.columns["cluster"]] if "cluster" in self.columns else []), *self.strata]

    def mark_blank_design(self, unusable: Unusable) -> None:
        for title in self.design_titles():
            unusable.mark(title, self.blank(title), "is blank", "Fill it in, or leave those rows out.")

    def leave_out(self, bad: np.ndarray, records: dict[str, Any]) -> None:
        """Take rows from the table, and from what has been read of it."""
        if bad.any():
            self.table, self.rows = self.table._replace(frame=self.table.frame[~bad]), self.rows[~bad]
            records.update({name: values[~bad] for name, values in records.items()})

    def note_rows(self, text: str, title: str, rows: np.ndarray) -> None:
        if rows.any():
            note(f"{text} {first_rows(self.table.frame[title], rows)}".removesuffix(".") + ".")

    def read_design(self, records: dict[str, Any]) -> None:
        table, columns = self.table, self.columns
        if "weight" in columns:
            note_weight(table, columns["weight"], records["weight"])
        if "cluster" in columns:
            records["cluster"] = labels(table, columns["cluster"])
        if self.strata:
            records["stratum"] = crossed(table, self.strata, respell=True)
            if "cluster" in columns:
                records |= nested(records["cluster"], records["stratum"], columns["cluster"])

    def finish(self, records: dict[str, Any], *, needs_area: bool) -> dict[str, Any]:
        """The fields of a `Survey`, once the ids, the auxiliary, the areas and the kept columns are read."""
        given, columns = self.given, self.columns
        if given["id"]:
            records["id"] = identifiers(self.table, self.roles["id"], self.unit)
            columns["id"] = ", ".join(self.roles["id"])
        if "auxiliary" in columns:
            table = without_special_codes(self.table, [columns["auxiliary"]], self.programme)
            records["auxiliary"] = auxiliary(table, columns["auxiliary"], given["auxiliary_below"], self.unit)
        areas = area_columns.read_areas(self.loaded, columns, given, self.unit)
        if given["coordinates"] is None:
            areas = area_columns.without_unknown(areas, columns.get("area", ""), not needs_area)
        regions: dict[str, str] = {}
        if "region" in columns:
            placed = given["coordinates"] is not None
            regions = area_columns.regions_of(self.loaded, columns["region"], areas, self.rows, placed)
        records = {"area": areas[self.rows], **records}
        self._without_area(records, needs_area)
        records["area"] = area_columns.with_empty_areas(records["area"], records["weight"], self.unit)
        if regions:
            regions = {area: home for area, home in regions.items() if area in records["area"].categories}
            records["region"] = area_columns.by_area(records["area"], regions)
        for role in records.keys() & {"cluster", "stratum"}:
            records[role] = records[role].remove_unused_categories()
        if "cluster" in records:
            restarted(records, columns["cluster"])
        if given["coordinates"] is not None:
            columns["area"] = given["area"]
        kept = carried(self.table, given["keep"] or [], self.programme)
        blanked = kept[[name for name in kept if name.endswith(BLANKED)]]
        return {
            "records": pd.DataFrame(records, copy=False),
            "covariates": kept.drop(columns=list(blanked)),
            "columns": {role: title for role, title in columns.items() if role in given and role != "keep"},
            "name": self.table.name,
            "notes": noted(),
            "area_regions": regions,
            **self._provenance(blanked),
        }

    def _without_area(self, records: dict[str, Any], needs_area: bool) -> None:
        blank = records["area"].isna()
        if needs_area or not blank.any():
            self.leave_out(blank, records)
        elif self.given["coordinates"] is not None:
            note("The records that were left out of the areas still count in the whole sample.")
        elif blank.all():
            refuse_rows(self.table, self.columns["area"], blank, "is blank", "Name another column.")
        else:
            text = f"Records with no {self.columns['area']} count in the whole sample but in no area:"
            self.note_rows(text, self.columns["area"], blank)

    def _provenance(self, blanked: pd.DataFrame) -> dict[str, Any]:
        loaded, titles = self.loaded, self.titles
        arguments = {name: value for name, value in self.given.items() if value is not None}
        if in_memory := isinstance(arguments["source"], pd.DataFrame):
            arguments["source"], titles = loaded.frame, list(loaded.frame)
        call = Call.of(self.function, arguments)
        if in_memory:
            # The call's copy, which the user cannot change.
            loaded = loaded._replace(frame=call.inputs["source"])
        size, first = len(loaded.frame), tuple(loaded.frame)
        if not in_memory and len(first) < len(titles):
            loaded = loaded._replace(frame=loaded.frame[[]])
        rows = slice(None) if len(self.rows) == size else self.rows
        return {
            "call": call,
            "_origin": Origin(call, tuple(titles), loaded, size, rows, self.programme, first, blanked),
        }


def _checked(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that go together, and lists of names without repeats."""
    given = dict(arguments)
    for keyword in _LISTS:
        given[keyword] = (
            None if given[keyword] is None else list(dict.fromkeys(several(given[keyword]))) or None
        )
    for keyword, empty in {"stratum": False, "cluster": False, "fpc": None}.items():
        if isinstance(given.get(keyword), list):
            given[keyword] = list(filter(None, given[keyword])) or empty
    if isinstance(given["stratum"], list):
        given["stratum"] = list(dict.fromkeys(given["stratum"]))
    if given["auxiliary_below"] is not None and given["auxiliary"] is None:
        raise InputError(
            "auxiliary_below is a number at which to cut the column that auxiliary names. Give both."
        )
    on_map = given["coordinates"] is not None
    if on_map != (given["boundaries"] is not None) or (on_map and given["area"] is None):
        raise InputError(
            "To place clusters in areas, give all of coordinates (the GPS file), boundaries (the map) and "
            "area (the map's column of names)."
        )
    return given
