"""A file's replicate weights: which columns they are, whether they fit the weight, and their scale."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, listing
from sae_bridge.files.formats.r_files import SAVED_REPLICATE
from sae_bridge.files.tables import Table, find_column, numbers, refuse_rows
from sae_bridge.notes import Note, note
from sae_bridge.numeric.arrays import Floats, Ints
from sae_bridge.options.option import several
from sae_bridge.survey.columns import DesignNote
from sae_bridge.survey.replication import Replicates

SUCCESSIVE = "successive-difference"
# The prefix of each weight's replicates, and how many there are: the ACS's, and IPUMS's for the ACS and CPS.
_PUBLISHED = {
    "PWGTP": ("PWGTP", 80),
    "WGTP": ("WGTP", 80),
    "PERWT": ("REPWTP", 80),
    "HHWT": ("REPWT", 80),
    "ASECWT": ("REPWTP", 160),
    "ASECWTH": ("REPWT", 160),
}
_ROWS_JUDGED = 5000


def _numbered(prefix: str, titles: Sequence[str]) -> list[str]:
    pattern = re.compile(rf"{re.escape(prefix.strip())}[_.]?(\d+)", re.IGNORECASE)
    found = {title: int(match[1]) for title in titles if (match := pattern.fullmatch(title.strip()))}
    return sorted(found, key=found.__getitem__)


def published(weight: str, titles: Sequence[str]) -> list[str]:
    """The replicates that go with a well-known weight, if the file has them all."""
    prefix, count = _PUBLISHED.get(weight.strip().upper(), ("", 0))
    found = _numbered(prefix, titles) if count else []
    return found if len(found) == count else []


def replicate_titles(wanted: Any, weight: str, titles: Sequence[str], name: str) -> list[str]:
    """From a list or a prefix. None looks for the weight's own."""
    if wanted is None or wanted is False:
        saved = list(filter(SAVED_REPLICATE.match, titles))
        return [] if wanted is False else saved or published(weight, titles)
    if len(names := several(wanted)) == 1:
        found = _numbered(names[0], titles)
        # Some files number the full sample's weight 0.
        found = [title for title in found if title != weight]
    else:
        found = [find_column(titles, title, name, "replicates") for title in names]
    if len(found) < 2:
        raise InputError(
            f"replicates={wanted!r} names fewer than two columns of {name}. Give a list of them, or the "
            "prefix that comes before their numbers."
        )
    if twice := [title for place, title in enumerate(found) if title in (weight, *found[:place])]:
        raise InputError(f"replicates names {listing(twice)} twice, or as the weight too. Take that out.")
    return found


def spanned(titles: Sequence[str]) -> str:
    return "saved with the design" if SAVED_REPLICATE.match(titles[0]) else f"{titles[0]} to {titles[-1]}"


def read_replicates(
    table: Table, titles: Sequence[str], weight: str, records: Mapping[str, Any], given: Mapping[str, Any]
) -> Replicates:
    """`given` holds the keywords of `read_survey`."""
    kind, rho, scale = (given.get(name) for name in ("replicate_type", "fay_rho", "replicate_scale"))
    named = f"The replicates {spanned(titles)} of {table.name}"
    kind = kind or ("fay" if rho is not None else None)
    saved = [found for title in titles if (found := SAVED_REPLICATE.match(title))]
    if saved and kind is None and scale is None:
        scale = [float(found["scale"]) for found in saved]
    if kind is None and scale is None:
        if set(titles) != set(published(weight, titles)):
            raise InputError(
                f"{named} need replicate_type: 'brr', 'fay', 'jk1', 'jkn', 'bootstrap' or '{SUCCESSIVE}'. "
                "For another kind give replicate_scale. The survey's guide says which."
            )
        kind = SUCCESSIVE
    if (kind == "fay") != (rho is not None):
        raise InputError("replicate_type='fay' and fay_rho go together. PISA's fay_rho is 0.5.")
    weights, count = np.asarray(records["weight"]), len(titles)
    change = _changes(table, titles, weight, weights)
    judged = np.flatnonzero(weights > 0)
    factors = 1 + change[judged[:: 1 + len(judged) // _ROWS_JUDGED]]
    if not (saved and given.get("weight") is None):
        _check_fit(factors, 1 + weights @ change / weights.sum(), titles, weight, named)
    if scale is None:
        if given.get("replicate_type") or rho is not None:
            _check_kind(factors, kind, rho, named)
        if kind in ("jk1", "jkn"):
            scale = _jackknife_scale(change, kind, records, named)
        else:
            scale = {"bootstrap": 1 / (count - 1), SUCCESSIVE: 4 / count}.get(kind or "")
            scale = scale or 1 / (count * (1 - (rho or 0)) ** 2)
    elif len(scale := several(scale)) not in (1, count):
        raise InputError(f"replicate_scale has {len(scale)} numbers. Give one, or one for each of {count}.")
    if "fpc" in records and (kind not in ("jk1", "jkn") or given.get("replicate_scale") is not None):
        raise InputError(f"{named} take no fpc. Leave it out, and put any correction into replicate_scale.")
    text = f"Variances come from {count} replicate weights, {spanned(titles)} ({kind or 'scaled as given'})."
    note(Note(text, DesignNote.REPLICATES))
    unit = np.arange(len(change)) if kind == SUCCESSIVE else _units(change, factors, weights > 0)
    return Replicates(change, scale * np.ones(count), unit, tuple(titles), any(f["mean"] for f in saved))


def _changes(table: Table, titles: Sequence[str], weight: str, weights: Floats) -> Floats:
    """A replicate's weight may be negative, as a few of the ACS's are."""
    used = weights > 0
    change = np.empty((len(weights), len(titles)))
    remedy = "Name the weight that these replicates belong to, or give replicates=False."
    for start in range(0, len(titles), 16):
        block = np.array([numbers(table, title, "replicates") for title in titles[start : start + 16]])
        for title, own in zip(titles[start:], block, strict=False):
            refuse_rows(table, title, np.isnan(own) & used, "is blank", f"Fill it in. {remedy}")
            if not used.all():
                refuse_rows(table, title, (np.abs(own) > 0) & ~used, f"is not 0, though {weight} is,", remedy)
                own[~used] = 0
        change[:, start : start + 16] = (np.divide(block, weights, out=block, where=used) - used).T
    return change


def _check_fit(factors: Floats, totals: Floats, titles: Sequence[str], weight: str, named: str) -> None:
    """A row's replicates average its weight, but for the bootstrap's chance, and their totals are alike."""
    weight, usual = weight or "of 1", np.median(totals)
    gaps = np.abs(totals - usual)
    stray = ((totals > 5 * usual) | (totals < usual / 5)) & (gaps > 10 * np.median(gaps))
    if stray.any():
        raise InputError(
            f"{named} do not all fit the weight {weight}: {listing(np.array(titles)[stray])} add up to "
            f"{listing(f'{total:.3g}' for total in totals[stray])} times as much. Correct them, or list the "
            "replicates without any column that is none."
        )
    mean = np.maximum(factors.mean(axis=1), 1e-300)
    chance = np.median(factors.std(axis=1) / mean) / np.sqrt(len(titles))
    if (off := np.median(np.abs(np.log(mean)))) > 0.05 + 2 * chance:
        raise InputError(
            f"{named} do not fit the weight {weight}: a typical record's average is off by a factor of "
            f"{np.exp(off):.3g}. Name the weight that they belong to. If they are multipliers, multiply them "
            "by it. If they were merged in, check that each went to its own record."
        )
    if not np.ptp(factors):
        raise InputError(f"{named} all equal the weight {weight}, and so give no variance. Name others.")


def _check_kind(factors: Floats, kind: str | None, rho: float | None, named: str) -> None:
    """The wrong kind would scale every standard error, so refuse one that the weights rule out."""
    factors, count = factors[np.ptp(factors, axis=1) > 0], factors.shape[1]
    if not len(factors):
        return
    dropped, spread = (factors == 0).sum(axis=1), np.sqrt(np.median(((factors - 1) ** 2).mean(axis=1)))
    if kind in ("jk1", "jkn"):
        raised = np.median(factors.max(axis=1)) * (count - 1) / count
        fits = dropped.any() and np.median(dropped) <= 1 and (kind == "jkn" or raised < 1.4)
    elif kind == "bootstrap":
        # A jackknife drops each row exactly once, which chance would not do.
        fits = count < 8 or np.mean(dropped == 1) < 0.9
    else:
        # The root mean square of a row's changes is 1 − ρ in half-samples, and 1/2 in successive differences,
        # or less where they hold a finite-population correction.
        fits = spread < 0.85 if kind == SUCCESSIVE else 0.8 < spread / (1 - (rho or 0)) < 1.25
    if not fits:
        raise InputError(
            f"{named} do not look like replicate_type={kind!r}{f' with fay_rho={rho}' if rho else ''}: a "
            f"typical record's differ from its weight by {spread:.0%}, and {np.median(dropped):.0f} of them "
            "are 0. Check the kind in the survey's guide, or give its multiplier as replicate_scale."
        )


def _jackknife_scale(change: Floats, kind: str, records: Mapping[str, Any], named: str) -> Floats:
    """(k − 1)/k, where k replicates drop a unit of the same stratum; 1 where only one does, as in JK2."""
    dropped, count = change == -1, change.shape[1]
    row, k = dropped.argmax(axis=0), np.full(count, count)
    known = bool(dropped.any(axis=0).all())
    if kind == "jkn" and "stratum" in records:
        stratum = records["stratum"].codes[row]
        k = np.bincount(stratum)[stratum]
    elif kind == "jkn":
        # The rest of the stratum are the rows whose weight is raised.
        by = np.where(dropped.any(axis=1), dropped.argmax(axis=1), -1)
        for place, own in enumerate(change.T):
            raised = own > 1e-4
            k[place] = 1 + (np.unique(by[raised]) >= 0).sum()
            known &= raised.any() and np.allclose(own[raised], 1 / max(k[place] - 1, 1), rtol=0.02)
    if kind == "jkn" and not known:
        raise InputError(
            f"{named} do not show their strata. Name stratum, or give each replicate's multiplier, "
            "(k − 1)/k in a stratum of k clusters, as replicate_scale."
        )
    scale = np.where(k > 1, (k - 1) / k, 1.0)
    if "fpc" not in records:
        return scale
    if not known or (records["sampled"][row] != k).any():
        raise InputError(
            f"{named} do not drop the units that fpc counts, one at a time. Name cluster and stratum too, or "
            "put the correction into replicate_scale."
        )
    return scale * (1 - k / records["fpc"][row])


def _units(change: Floats, factors: Floats, used: np.ndarray) -> Ints:
    """Rows that are dropped or shrunk by the same replicates lie in one PSU."""
    dropping = (factors == 0).any(axis=1).mean() > 0.25
    # Sums of whole numbers are exact, so equal patterns get equal keys.
    marks = np.random.default_rng(0).integers(1, 2**36, change.shape[1])
    key = np.einsum("ij,j->i", change == -1 if dropping else change < 0, marks)
    # A paired jackknife never drops the PSU that it doubles.
    never = (key == 0) & used
    key[never] = -np.einsum("ij,j->i", change[never] > 0.5, marks)
    key[~used] = key[used][0]
    return pd.factorize(key)[0]
