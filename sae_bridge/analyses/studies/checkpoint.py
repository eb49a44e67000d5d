"""The file from which an interrupted study resumes. It holds sums by area, and no record."""

import json
import os
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sae_bridge import __version__
from sae_bridge.analyses.studies import identity
from sae_bridge.analyses.studies.plan import StudyPlan
from sae_bridge.analyses.studies.tally import Tally
from sae_bridge.errors import InputError, SetupError, counted, listing
from sae_bridge.estimators.methods import METHODS
from sae_bridge.files.writing import drafting
from sae_bridge.notes import note
from sae_bridge.numeric.arrays import Floats

FILE_NAME = "study-checkpoint.npz"
FORMAT_VERSION = 2

_ARRAYS = ("sums", "sampled", "failed", "first_failed")
_DAMAGE = (ValueError, KeyError, TypeError, AttributeError, EOFError, zipfile.BadZipFile, zlib.error)
# Format 1 holds no answers of the built-in methods. These have changed since it was written.
_CHANGED_SINCE_FORMAT_1 = ("smoothed", *(name for name, method in METHODS.items() if method.uses_auxiliary))
# Its functions got no context. They are tried with and without one, in so many of the draws.
_PROBES = 20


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
            "started_by": __version__,
            "options": identity.options_of(plan),
            "data": identity.data_checksum(plan),
            "first_draw": identity.draw_checksum(plan),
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
            changed = self._changed(answers, header["format_version"])
        except InputError:
            raise
        except OSError as error:
            raise SetupError(f"Could not read {self.path}: {error.strerror or error}.") from error
        except _DAMAGE as error:
            raise InputError(
                f"{self.path} is damaged, or is no checkpoint. Delete it to start afresh."
            ) from error
        tally = replace(tally, behind=behind, **progress, **arrays)
        if header["format_version"] == 1 and tally.done:
            changed += self._need_context([p for p in self._plan.own if p not in changed], tally.done)
        elif set(changed) & set(self._plan.own) and tally.done:
            raise self._refusal("another function of yours: it now gives other estimates in the first draw")
        if changed and tally.done:
            tally = tally.without(sorted({*changed, *behind}))
            self._header["notes"].append(
                f"The checkpoint's {counted(tally.done, 'draw')} of {self._names(changed)} were made again, "
                "as this version of sae-bridge gives other estimates there. The other methods' were kept."
            )
        if tally.done and started_by != __version__:
            self._header["started_by"] = started_by
            note(
                f"sae-bridge {started_by} began this study, and {__version__} went on after "
                f"{counted(tally.done, 'draw')}."
            )
        note(*self._header["notes"])
        return tally

    def _names(self, places: list[int]) -> str:
        return listing(dict.fromkeys(self._plan.estimators[place].name for place in sorted(places)), 100)

    def _changed(self, answers: Floats, version: int) -> list[int]:
        """The estimators that no longer give what they gave."""
        plan = self._plan
        places = plan.own if version == 1 else range(len(plan.estimators))
        answers = answers.reshape(3, len(places), len(plan.source.areas))
        changed = [p for i, p in enumerate(places) if not _same(answers[:, i], self._answers[:, p])]
        if version == 1:
            changed += [p for p, e in enumerate(plan.estimators) if e.name in _CHANGED_SINCE_FORMAT_1]
            # A function with no first answer may call a method that has changed.
            changed += [p for p in plan.own if p not in changed and np.isnan(self._answers[0, p]).all()]
        return changed

    def _need_context(self, places: list[int], done: int) -> list[int]:
        """Those of the user's functions whose estimates depend on the context that a sample now carries."""
        now, found = self._plan.only(places), np.zeros(len(places), bool)
        draws = np.unique(np.linspace(0, done - 1, _PROBES).astype(int))
        for draw in draws if places else ():
            pairs = zip(
                *(p.answers(draw).swapaxes(0, 1) for p in (now, replace(now, context=False))), strict=True
            )
            found |= [not _same(*pair) for pair in pairs]
        if kept := [place for place, differs in zip(places, found, strict=True) if not differs]:
            self._header["notes"].append(
                f"The checkpoint's draws of {self._names(kept)} were made before samples carried a context. "
                f"They were kept, as it changes no estimate in the {counted(len(draws), 'draw')} tried."
            )
        return [place for place in places if place not in kept]

    def _check(self, header: dict[str, Any]) -> None:
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {header['format_version']}, from a newer sae-bridge. "
                f"This one reads up to format version {FORMAT_VERSION}. Upgrade sae-bridge."
            )
        now = self._header["options"]
        then = {"design": "simple" if header["options"]["unit"] == "child" else "clusters"} | header[
            "options"
        ]
        if changed := [
            f"{k} was {v!r} and is now {now.get(k)!r}" for k, v in then.items() if now.get(k) != v
        ]:
            raise self._refusal(f"other options: {'; '.join(changed)}")
        if header["data"] != self._header["data"]:
            raise self._refusal("other data: the records, the areas or what is known of them differ")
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


def _same(then: Floats, now: Floats) -> bool:
    """Loosely enough for a model's search, which stops elsewhere on another processor."""
    size = np.abs(now[np.isfinite(now)]).max(initial=0)
    return np.allclose(then, now, rtol=0, atol=1e-6 * size, equal_nan=True)
