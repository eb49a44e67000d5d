"""The one place where two sets of area names are matched. Nothing is guessed."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any, TypeAlias

import pandas as pd

from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files.spellings import fold as fold
from sae_bridge.files.spellings import unpadded
from sae_bridge.files.tables import Source, as_table, label
from sae_bridge.notes import collecting, note, noted

Corrections: TypeAlias = Mapping[Any, Any] | Source
_HEADERS = (("data", "map"), ("old", "new"), ("from", "to"))
_SHOWN = 15


def near_matches(name: str, others: Iterable[str]) -> list[str]:
    """Up to three names that look like this one, or hold it, or are held in it."""
    key, keys = fold(name), {other: fold(other) for other in others}
    close = get_close_matches(key, set(keys.values()), n=3, cutoff=0.6)
    near = [other for found in close for other in keys if keys[other] == found]
    held = [other for other, k in keys.items() if min(len(k), len(key)) > 3 and (k in key or key in k)]
    return list(dict.fromkeys(held + near))[:3]


@dataclass(frozen=True)
class NameMatch:
    """`pairs` maps names on the left to names on the right, one to one. `notes` say what was not exact."""

    pairs: dict[str, str]
    left_only: tuple[str, ...]
    right_only: tuple[str, ...]
    sides: tuple[str, str]
    notes: tuple[str, ...]

    def leftovers(self) -> str:
        """The names of both sides that match nothing, with near matches, for a note or an error."""
        left = []
        for name in self.left_only[:_SHOWN]:
            near = near_matches(name, self.right_only)
            left.append(repr(name) + (f" (perhaps {' or '.join(map(repr, near))})" if near else ""))
        lists = ([*left, *self.left_only[_SHOWN:]], [repr(name) for name in self.right_only])
        return " ".join(
            f"Only in {side}: {listing(names, _SHOWN)}."
            for side, names in zip(self.sides, lists, strict=True)
            if names
        )

    def template(self) -> pd.DataFrame:
        """A corrections file to finish: copy the right name from `suggestions` into `map`.

        A name with no near match is offered all the names that are still free.
        """
        free = list(self.right_only[: 2 * _SHOWN])
        offers = [" | ".join(near_matches(name, self.right_only) or free) for name in self.left_only]
        return pd.DataFrame({"data": list(self.left_only), "map": "", "suggestions": offers})


@collecting()
def match_names(
    left: Iterable[object],
    right: Iterable[object],
    *,
    corrections: Corrections | None = None,
    sides: tuple[str, str] = ("the data", "the map"),
) -> NameMatch:
    """Match by the user's corrections, then exactly, then loosely where that is unique on both sides."""
    ours, theirs = _distinct(left), _distinct(right)
    pairs = _corrected(ours, theirs, corrections, sides) if corrections is not None else {}
    free = set(theirs) - set(pairs.values())
    pairs |= {name: name for name in ours if name in free and name not in pairs}
    free -= set(pairs.values())
    for key_of, without in ((fold, "case, accents, spacing or punctuation"), (unpadded, "leading zeros")):
        if not free or len(pairs) == len(ours):
            break
        their_keys = _unique_keys(theirs, key_of)
        loose = {
            name: their_keys[key]
            for key, name in _unique_keys(ours, key_of).items()
            if name not in pairs and their_keys.get(key) in free
        }
        if loose:
            note(
                f"{counted(len(loose), 'name')} in {sides[0]} matched {sides[1]} only without {without}: "
                f"{listing(f'{a!r} as {b!r}' for a, b in loose.items())}."
            )
        pairs |= loose
        free -= set(loose.values())
    return NameMatch(
        pairs={name: pairs[name] for name in ours if name in pairs},
        left_only=tuple(name for name in ours if name not in pairs),
        right_only=tuple(name for name in theirs if name in free),
        sides=sides,
        notes=noted(),
    )


def _distinct(names: Iterable[object]) -> list[str]:
    return [name for name in dict.fromkeys(map(label, names)) if name]


def _unique_keys(names: list[str], key_of: Callable[[str], str]) -> dict[str, str]:
    keys = [key_of(name) for name in names]
    uses = Counter(keys)
    return {key: name for key, name in zip(keys, names, strict=True) if uses[key] == 1}


def _corrected(
    ours: list[str], theirs: list[str], corrections: Corrections, sides: tuple[str, str]
) -> dict[str, str]:
    wishes = corrections_for(ours, corrections, sides[0])
    targets = match_names(wishes.values(), theirs)
    for target in targets.left_only:
        near = near_matches(target, theirs)
        hint = f"Did you mean {' or '.join(map(repr, near))}?" if near else "Correct it, or leave it blank."
        raise InputError(f"The corrections give {target!r}, which is not a name in {sides[1]}. {hint}")
    pairs = {name: targets.pairs[target] for name, target in wishes.items()}
    for target, uses in Counter(pairs.values()).items():
        claimants = [name for name in ours if pairs.get(name, name) == target]
        if uses > 1 or len(claimants) > 1:
            raise InputError(
                f"With the corrections, {listing(map(repr, claimants))} would all be {target!r} in "
                f"{sides[1]}. Give each its own name, or merge them before estimating."
            )
    if pairs:
        shown = listing(f"{a!r} as {b!r}" for a, b in pairs.items())
        note(f"{counted(len(pairs), 'name')} matched {sides[1]} by your corrections: {shown}.")
    return pairs


def corrections_for(names: Iterable[str], given: Corrections, side: str) -> dict[str, str]:
    """Old name to new, for those of `names` that a dict or a two-column table mentions."""
    names = list(names)
    if isinstance(given, Mapping | pd.Series):
        rows = list(given.items())
    elif isinstance(given, pd.DataFrame | str | os.PathLike):
        frame, name = as_table(given, "the corrections", text=True, header_only=True)
        if frame.shape[1] < 2:
            raise InputError(
                f"{name} must have two columns: the name in the data, and the name it should have."
            )
        titles = {fold(title): title for title in frame.columns}
        named = [[titles[old], titles[new]] for old, new in _HEADERS if old in titles and new in titles]
        rows = list((frame[named[0]] if named else frame.iloc[:, :2]).itertuples(index=False, name=None))
        if not named and (fold(frame.columns[0]) in map(fold, names) or not rows):
            rows.insert(0, tuple(frame.columns[:2]))  # The file has no header.
    else:
        raise InputError("Give corrections to names as a dict of old name to new, or as a two-column file.")
    wishes: dict[str, str] = {}
    for old, new in ((label(old), label(new)) for old, new in rows):
        if old and new and wishes.setdefault(old, new) != new:
            raise InputError(f"The corrections turn {old!r} into both {wishes[old]!r} and {new!r}. Keep one.")
    found = match_names(wishes, names)
    if found.left_only:
        note(f"Corrections that match no area of {side}: {listing(map(repr, found.left_only))}.")
    return {name: wishes[old] for old, name in found.pairs.items()}
