"""The file from which an interrupted study resumes. It holds sums by area, and withholds none of them."""

import hashlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge import __version__
from sae_bridge.analyses.mortality.births.records import Births, records_of
from sae_bridge.analyses.studies.plan import StudyPlan
from sae_bridge.analyses.studies.tally import Tally
from sae_bridge.errors import InputError, SetupError, counted, listing
from sae_bridge.estimators.methods import METHODS
from sae_bridge.files.writing import drafting
from sae_bridge.notes import note
from sae_bridge.numeric.arrays import Floats
from sae_bridge.survey.records import BLANKED, Survey

FILE_NAME = "study-checkpoint.npz"
FORMAT_VERSION = 2

_ARRAYS = ("sums", "sampled", "failed", "first_failed")
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile, zlib.error)
# Raise this when a release changes any estimate. The draws of models and functions are then made again.
_REVISION = 2
_COLUMNS = ("area", "time", "event", "weight", "birth", "interview", "cluster", "stratum", "id", "auxiliary")


class Checkpoint:
    """The checkpoint of one study in one folder."""

    def __init__(self, folder: Any, plan: StudyPlan) -> None:
        if not isinstance(folder, str | os.PathLike) or Path(folder).expanduser().is_file():
            raise InputError(f"checkpoint={str(folder)!r} must be the name of a folder.")
        self.path = Path(folder).expanduser() / FILE_NAME
        # Each method's answers stand in for its code, whose bytes change with Python.
        self._plan, self._answers = plan, plan.answers()
        self._header: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "revision": _REVISION,
            "started_by": __version__,
            "options": _options(plan),
            "data": _data_checksum(plan),
            "first_draw": _checksum(_columns(plan, plan.source.drawn(plan.seed, 0, plan.sizes[0]))),
            "notes": [],
        }

    def open(self) -> Tally:
        """The draws made so far. A new study is saved at once, to learn early whether it can be."""
        tally = self._plan.empty_tally()
        if not self.path.exists():
            self.save(tally)
            return tally
        try:
            with self.path.open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
                header = json.loads(saved["header"].tobytes())
                self._check(header)
                arrays, answers = {name: saved[name] for name in _ARRAYS}, saved["answers"]
            progress: dict[str, Any] = {"done": int(header["done"]), "redone": int(header.get("redone", 0))}
            behind, started_by = tuple(map(int, header.get("behind", ()))), header["started_by"]
            self._header["notes"] = list(map(str, header.get("notes", ())))
            if (
                not 0 <= progress["redone"] <= progress["done"] <= self._plan.draws
                or not set(behind) <= set(range(len(self._plan.estimators)))
                or any(arrays[name].shape != getattr(tally, name).shape for name in _ARRAYS)
            ):
                raise ValueError("its sums do not fit the study")
            changed = self._doubtful(answers, header)
        except InputError:
            raise
        except OSError as error:
            raise SetupError(f"Could not read {self.path}: {error.strerror or error}.") from error
        except _DAMAGE as error:
            raise InputError(
                f"{self.path} is damaged, or is no checkpoint. Delete it to start afresh."
            ) from error
        tally = replace(tally, behind=behind, **progress, **arrays)
        if set(changed) & set(self._plan.own) and tally.done and not _is_earlier(header):
            raise self._refusal("another function of yours: it now gives other estimates in the first draw")
        if changed and tally.done:
            tally = tally.without(sorted({*changed, *behind}))
            names = listing(dict.fromkeys(self._plan.estimators[place].name for place in changed), 100)
            self._header["notes"].append(
                f"The checkpoint's {counted(tally.done, 'draw')} of {names} were made again, as this version "
                "of sae-bridge may give other estimates there. Any other method's were kept."
            )
        if tally.done and started_by != __version__:
            self._header["started_by"] = started_by
            note(
                f"sae-bridge {started_by} began this study, and {__version__} went on after "
                f"{counted(tally.done, 'draw')}."
            )
        note(*self._header["notes"])
        return tally

    def _doubtful(self, answers: Floats, header: dict[str, Any]) -> list[int]:
        """The estimators that no longer give what they gave, or may not."""
        estimators = self._plan.estimators
        if header["format_version"] == 1:
            # It holds no answers to compare. The limits of the auxiliary's methods have changed since.
            changed = [e.function is None and METHODS[e.name].uses_auxiliary for e in estimators]
        else:
            then = answers.reshape(self._answers.shape)
            changed = [not _same(then[:, p], self._answers[:, p]) for p in range(len(estimators))]
        # A function may call anything that has changed, even if its first draw does not show it.
        unsure = [_is_earlier(header) and bool(e.function or METHODS[e.name].modelled) for e in estimators]
        return np.flatnonzero(np.logical_or(changed, unsure)).tolist()

    def _check(self, header: dict[str, Any]) -> None:
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {header['format_version']}, from a newer sae-bridge. "
                f"This one reads up to format version {FORMAT_VERSION}. Upgrade sae-bridge."
            )
        now = self._header["options"]
        # Format 1 names only the unit.
        then = {"design": "simple" if header["options"]["unit"] == "child" else "clusters"}
        then |= header["options"]
        if changed := [
            f"{k} was {v!r} and is now {now.get(k)!r}" for k, v in then.items() if now.get(k) != v
        ]:
            raise self._refusal(f"other options: {'; '.join(changed)}")
        if header["data"] != self._header["data"]:
            cause = "other data: the records, the areas or what is known of them differ"
            if _is_earlier(header):
                cause += ", or the release that began it read them otherwise (see CHANGELOG.md)"
            raise self._refusal(cause)
        if header["first_draw"] != self._header["first_draw"]:
            raise self._refusal(
                "other samples: the same seed now gives another first draw, as it does if the simulated "
                "country's design or NumPy's random numbers have changed"
            )

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"{self.path.parent} holds a study with {cause}. To resume it, repeat it as it was. To start "
            f"afresh, give another folder or delete {FILE_NAME}."
        )

    def save(self, tally: Tally) -> None:
        """Whole or not at all: the file is written aside, and then renamed."""
        progress = {name: getattr(tally, name) for name in ("done", "behind", "redone")}
        header = np.frombuffer(json.dumps(self._header | progress).encode(), np.uint8)
        arrays = {name: getattr(tally, name) for name in _ARRAYS}
        with drafting(self.path.parent, lambda _: {}) as draft:
            np.savez(draft / FILE_NAME, header=header, answers=self._answers, **arrays)


def _is_earlier(header: dict[str, Any]) -> bool:
    return header.get("revision") != _REVISION


def _same(then: Floats, now: Floats) -> bool:
    """Loosely enough for a model's search, which stops elsewhere on another processor."""
    size = np.abs(now[np.isfinite(now)]).max(initial=0)
    return np.allclose(then, now, rtol=0, atol=1e-6 * size, equal_nan=True)


def _options(plan: StudyPlan) -> dict[str, Any]:
    """The options that make two studies the same one, as JSON gives them back."""
    source, options = plan.source, plan.source.options
    found = {
        **source.quantity.keywords,
        "methods": list(dict.fromkeys(e.name for e in plan.estimators[: plan.shown])),
        "alpha": list(dict.fromkeys(e.alpha for e in plan.estimators if e.alpha is not None)),
        "psi": list(dict.fromkeys(e.psi for e in plan.estimators if e.psi is not None)),
        "n": plan.sizes,
        "draws": plan.draws,
        "seed": plan.seed,
        "unit": source.unit,
        "design": source.design,
        "truth": source.truth_is,
    }
    if not source.quantity.of_births:
        classes = [own["post_strata"] for own in source.for_models.get("for_method", {}).values()]
        found |= {"predictors": source.for_models["predictors"], "post_strata": classes[:1]}
    if source.design == "pps":
        found["per_cluster"] = vars(source)["frames"][0].take
    for name in ("variance_method", "level", "slope", "revisited"):
        found[name] = getattr(options, name)
    return json.loads(json.dumps(found))


def _data_checksum(plan: StudyPlan) -> str:
    """Of the population, and of all that is known of its areas."""
    source, geography = plan.source, plan.source.geography
    parts: list[Any] = [source.areas["area"], pd.factorize(geography.region)[0], source.truth]
    parts += [geography.auxiliary_mean, geography.covariates]
    if geography.neighbours is not None:
        links = np.column_stack(geography.neighbours.nonzero())
        parts.append(np.unique(np.sort(links, axis=1), axis=0))
    return _checksum([*parts, *_columns(plan, source.surveys)])


def _columns(plan: StudyPlan, surveys: Sequence[Survey]) -> Iterator[Any]:
    for survey in surveys:
        records = records_of(survey)
        for name in _COLUMNS:
            # Format 1 holds the checksum of the file's own month codes.
            shifted = name in ("birth", "interview") and isinstance(survey, Births) and survey.dated
            yield records[name] - vars(survey)["_calendar_shift"] if shifted else records.get(name)
        if plan.own or not plan.source.quantity.of_births:
            yield from (
                values for name, values in survey.covariates.items() if not str(name).endswith(BLANKED)
            )


def _checksum(parts: Iterable[Any]) -> str:
    """It depends on no path, file format or version of any library."""
    digest = hashlib.sha256()
    for part in parts:
        values = np.asarray([] if part is None else part).ravel()
        digest.update(f"{len(values)};".encode())
        if values.dtype.kind not in "biuf":
            values, labels = pd.factorize(values)
            digest.update(json.dumps([str(label) for label in labels]).encode())
        # Seven digits: parsers and sums differ in the sixteenth. Adding 0 turns −0 into 0.
        mantissa, exponent = np.frexp(np.nan_to_num(values.astype(float), nan=-np.pi))
        digest.update(
            (np.ldexp(mantissa.astype(np.float32).astype(float), exponent) + 0.0).astype("<f8").tobytes()
        )
    return digest.hexdigest()
