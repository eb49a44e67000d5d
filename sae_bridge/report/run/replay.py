"""Reading run.json, and repeating the run that it records."""

import inspect
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sae_bridge
from sae_bridge.errors import Ambiguous, InputError, counted, listing
from sae_bridge.notes import doubt
from sae_bridge.options.option import Role, several
from sae_bridge.options.shared import REPORT, checked_title
from sae_bridge.options.table import OPTIONS
from sae_bridge.provenance import InputFile, SheetPath
from sae_bridge.report.run import migration
from sae_bridge.report.run.record import FORMAT_VERSION, RUN_FILE, checksum, versions
from sae_bridge.report.run.sheets import as_csv
from sae_bridge.result import Result
from sae_bridge.survey.records import Survey


@dataclass
class SavedRun:
    """The content of a run.json. `notes` gather what differs from the day it was written."""

    path: Path
    content: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    _functions: set[str] = field(default_factory=set)

    @property
    def migrated(self) -> bool:
        return self.content["format_version"] < FORMAT_VERSION

    @classmethod
    def read(cls, path: Path) -> "SavedRun":
        """From the file, or from the folder that holds it."""
        path = path / RUN_FILE if path.is_dir() else path
        if not path.is_file():
            raise InputError(f"There is no file {path}. Give the run.json that --out wrote.")
        try:
            content = json.loads(path.read_bytes())
            newer = content["format_version"] > FORMAT_VERSION
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise InputError(
                f"{path} is cut short, or is not a run.json of sae-bridge. Give the one that --out wrote."
            ) from error
        if newer:
            raise InputError(
                f"{path} has format version {content['format_version']}, from a newer sae-bridge. "
                f"This one reads up to format version {FORMAT_VERSION}. Upgrade sae-bridge."
            )
        return cls(path, content)

    def prepare(self, *, with_map: bool = False) -> tuple[Callable[[], Any], dict[str, Any]]:
        """Find and check every input. Returns what repeats the call, and the report's arguments."""
        try:
            then = self.content["versions"]
            changed = [
                f"{n} {then[n]}, now {now}" for n, now in versions().items() if then.get(n, now) != now
            ]
            if changed:
                self.notes.append(f"The saved run used other versions: {'; '.join(changed)}.")
            title = checked_title(self.content.get("report", {}).get("title"))
            report = {"title": title, "suppress": None if self.migrated else self._suppress()}
            return self._call(self.content).repeat, report | (self._map() if with_map else {})
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RuntimeError) as error:
            raise InputError(
                f"{self.path} is damaged ({type(error).__name__}: {error}). Give the one that --out wrote."
            ) from error

    def compare(self, result: Any) -> str:
        """A sentence on whether the repeated run gave the saved estimates."""
        if not isinstance(result, Result):
            raise InputError(f"{self.path} records no analysis. Give the run.json that --out wrote.")
        difference = self._difference(as_csv(result.withheld(self._suppress()).tables()["estimates"]))
        differs = self.migrated and "differ" in difference
        return f"{difference} {migration.corrections(self._functions)}" if differs else difference

    def _suppress(self) -> int:
        """The saved `suppress`. Format 1 had no such rule."""
        saved = self.content.get("report", {}).get("suppress", 0)
        return REPORT["suppress"].check("suppress", saved)

    def _difference(self, now: bytes) -> str:
        recorded = self.checksums().get("estimates.csv")
        if checksum(now) == recorded:
            return "The estimates are identical to those of the saved run."
        path = self.path.with_name("estimates.csv")
        if not path.is_file() or checksum(path.read_bytes()) != recorded:
            return (
                "The estimates differ from the saved run's. Without its estimates.csv, the size is unknown."
            )
        old, new = (pd.read_csv(BytesIO(content)) for content in (path.read_bytes(), now))
        numbers = old.select_dtypes("number").columns
        if len(old) != len(new) or not numbers.isin(new.select_dtypes("number").columns).all():
            return "The estimates differ from those of the saved run, in their rows or columns."
        differs = ~np.isclose(old[numbers], new[numbers], rtol=1e-8, atol=1e-12, equal_nan=True)
        if self.migrated and "direct" in numbers:  # nested_error blanked it in small areas
            differs[old["direct"].isna(), numbers.get_loc("direct")] = False
        if not differs.any():
            return "The numbers equal those of the saved run to eight digits."
        rows, columns = counted(int(differs.any(axis=1).sum()), "row"), listing(numbers[differs.any(axis=0)])
        text = f"The estimates differ from those of the saved run in {rows}, in the columns {columns}."
        moved = (new["estimate"] - old["estimate"]).abs().max() if "estimate" in numbers else 0
        return f"{text} No estimate moved by more than {moved:.2g}." if moved > 0 else text

    def checksums(self) -> dict[str, str]:
        """The checksum of each file that the run wrote."""
        files = self.content.get("files")
        return files if isinstance(files, dict) else {}

    def _map(self) -> dict[str, Any]:
        saved = self.content["report"]
        try:
            return {name: self._value(saved.get(name), name) for name in ("map", "map_key", "map_names")}
        except InputError:
            self.notes.append(
                "The saved run's map or its corrections were not files, or are gone. Give --map."
            )
            return {}

    def _call(self, saved: dict[str, Any]) -> "_Step":
        name = saved["function"]
        if name not in OPTIONS:
            raise InputError(f"{self.path} names {name!r}, which is not an analysis that can be repeated.")
        arguments = {**saved["inputs"], **saved["options"]}
        # A run.json may come from anyone, so it may set nothing that writes files or opens a connection.
        for keyword in arguments:
            if keyword not in OPTIONS[name] or OPTIONS[name][keyword].role is Role.RUNNING:
                raise InputError(
                    f"{self.path} does not fit {name}: it sets {keyword!r}, which a saved run never records. "
                    "Nothing was run. Take that out, or give the run.json that --out wrote."
                )
            if self.migrated:
                arguments[keyword] = migration.todays_value(OPTIONS[name][keyword], arguments[keyword])
        self._functions.add(name)
        return _Step(self, name, {key: self._value(value, key) for key, value in arguments.items()})

    def _value(self, saved: Any, keyword: str) -> Any:
        match saved:
            case list():
                return [self._value(item, keyword) for item in saved]
            case {"function": _}:
                return self._call(saved)
            case {"file": _, "sheet": str(sheet)}:
                return SheetPath(self._file(saved), sheet)
            case {"file": _}:
                return self._file(saved)
            case {"number": number}:
                return float(number)
            case {"mapping": pairs}:
                return {_hashable(key): value for key, value in self._value(pairs, keyword)}
            case {"array": values}:
                return np.array(self._value(values, keyword))
            case {"series": column, "index": levels}:
                return self._column(column, keyword).set_axis(self._index(levels, keyword))
            case {"table": columns, "index": levels}:
                table = pd.concat([self._column(column, keyword) for column in columns], axis=1)
                return table.set_axis(self._index(levels, keyword))
            case {"not_stored": what}:
                raise InputError(
                    f"{self.path} cannot be repeated: `{keyword}` was {what}. Run your script again. "
                    "To make it repeatable, save the data to a file and give the file's path in its place."
                )
            case dict():
                raise ValueError(f"`{keyword}` holds an unknown kind of value")
        return saved

    def _column(self, saved: dict[str, Any], keyword: str) -> pd.Series:
        dtype = saved["type"]
        if dtype == "category":
            dtype = pd.CategoricalDtype(self._value(saved["categories"], keyword), saved["ordered"])
        return pd.Series(self._value(saved["values"], keyword), dtype=dtype, name=_hashable(saved["name"]))

    def _index(self, levels: list[dict[str, Any]], keyword: str) -> pd.Index:
        columns = [self._column(level, keyword) for level in levels]
        return pd.MultiIndex.from_arrays(columns) if len(columns) > 1 else pd.Index(columns[0])

    def _file(self, saved: dict[str, str]) -> Path:
        present = [path for path in self._places(saved) if path.is_file()]
        name = Path(saved["file"]).name
        if not present:
            raise InputError(
                f"The input {name} is no longer at {saved.get('absolute', saved['file'])}. "
                f"Put it back, or beside {self.path}."
            )
        for path in dict.fromkeys(present):
            if InputFile.of(path).sha256 == saved["sha256"]:
                return path
        self.notes.append(f"The input {present[0]} has changed since the saved run: its checksum differs.")
        return present[0]

    def _places(self, saved: dict[str, str]) -> Iterator[Path]:
        folder = self.path.resolve().parent
        relative = (folder / saved["file"]).resolve()
        yield relative
        # A copy of the whole project has its own inputs. If one was edited, the original must not hide that.
        if not relative.is_file():
            yield from (folder / relative.name, Path(saved.get("absolute", relative)))


@dataclass(frozen=True)
class _Step:
    """A call whose inputs have been found, but not yet read."""

    saved: SavedRun
    function: str
    arguments: dict[str, Any]

    def repeat(self) -> Any:
        try:
            return self.run()
        except InputError as error:
            if not self.saved.migrated:
                raise
            raise InputError(
                f"{error} The release that saved this run accepted it, so its numbers may be wrong."
            ) from error

    def run(self) -> Any:
        """If a run of format 1 is refused as ambiguous, add the keywords that read its input as before."""
        try:
            return self._once()
        except Ambiguous as error:
            keywords = ", ".join(f"{name}={value!r}" for name, value in error.as_it_stands.items())
            text = (
                f"The saved run is repeated with {keywords}, as it was then read. Check that this is meant. "
                f"A new run is refused: {error}"
            )
            if not self.saved.migrated or text in self.saved.notes or not self._settle(error.as_it_stands):
                raise
            self.saved.notes.append(doubt(text))
        return self.run()

    def _settle(self, keywords: dict[str, Any]) -> bool:
        """Add the keywords to this call, or else to a call that made one of its inputs."""
        if migration.settle(self.function, self.arguments, keywords):
            return True
        inputs = [item for value in self.arguments.values() for item in several(value)]
        return any(step._settle(keywords) for step in inputs if isinstance(step, _Step))

    def _once(self) -> Any:
        arguments = {name: _evaluated(value) for name, value in self.arguments.items()}
        function: Any
        if self.function.startswith("."):
            owner = arguments.pop("self", None)
            function = getattr(owner, self.function[1:], None) if isinstance(owner, Result | Survey) else None
        elif self.function == "validate":  # a command only
            from sae_bridge.rbridge.validation import validate

            function = validate
        else:
            function = getattr(sae_bridge, self.function)
        try:
            inspect.signature(function).bind(**arguments)
        except TypeError as error:
            raise InputError(
                f"{self.saved.path} does not fit {self.function} in this version of sae-bridge: {error}."
            ) from error
        return function(**arguments)


def _evaluated(value: Any) -> Any:
    if isinstance(value, list):
        return [_evaluated(item) for item in value]
    return value.run() if isinstance(value, _Step) else value


def _hashable(key: Any) -> Any:
    return tuple(key) if isinstance(key, list) else key
