"""Data frames in R's .rda, .RData and .rds files. rdata parses; only the wanted columns are converted."""

import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, listing
from sae_bridge.files.labelled import decode, distinct_labels, labelled_frame

Columns = dict[str, Any]
# The columns that stand for a design object of R's `survey`, beside its variables.
SAVED_DESIGN = {role: f"({role})" for role in ("weight", "cluster", "stratum", "fpc")}
LATER_STAGES = {role: tuple(f"({role} {stage})" for stage in (2, 3, 4)) for role in ("cluster", "fpc")}
# A replicate's title holds what is not known by row. R's default centre is the replicates' mean.
SAVED_REPLICATE = re.compile(r"\(replicate \d+, scale (?P<scale>[\d.e+-]+)(?P<mean>, about the mean)?\)")
_DESIGNS = {"survey.design", "survey.design2", "svyrep.design", "twophase", "twophase2"}


def r_tables(content: bytes, name: str) -> dict[str, Columns]:
    """Each data frame or matrix in an unpacked R file, or in a list there, as its unconverted columns."""
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        top = rdata.parser.parse_data(content, extension=".rda" if content[:2] == b"RD" else ".rds").object
    objects = _pairs(top) if top.info.type.name == "LIST" else {"": top}
    tables = {title: columns for title, node in objects.items() if (columns := _columns(node))}
    if tables:
        # A design comes before the table that it was made from, and a matrix without names comes last.
        order = {t: (SAVED_DESIGN["weight"] not in tables[t], not _is_named(objects[t])) for t in tables}
        return {title: tables[title] for title in sorted(tables, key=order.__getitem__)}
    for title, node in objects.items():
        if node.info.type.name == "VEC":
            keys = _vector(_pairs(node.attributes).get("names"))
            for place, item in enumerate(node.value):
                key = keys[place] if len(keys) and keys[place] else place + 1
                if columns := _columns(item):
                    tables[f"{title}${key}" if len(objects) > 1 else str(key)] = columns
    if not tables:
        kinds = [_vector(_pairs(node.attributes).get("class")) for node in objects.values()]
        held = listing(f"an object of class {kind[0]}" if len(kind) else "a vector or list" for kind in kinds)
        raise InputError(
            f"{name} holds no table, only {held or 'nothing'}. In R, save a data frame. For neighbours, save "
            "the matrix from spdep::nb2mat, or a .gal file."
        )
    return tables


def r_frame(columns: Columns, name: str, pick: Callable[[list[str]], list[str]]) -> pd.DataFrame:
    """The picked columns, with factors and haven's labels as categoricals."""
    values, labels, titles = {}, {}, {}
    picked = pick(list(columns))
    if isinstance(kind := columns.get(SAVED_DESIGN["weight"]), str):
        raise InputError(
            f"{name} holds a survey design {kind}, whose standard errors cannot be reproduced here. In R, "
            "save transform(model.frame(design), w = weights(design, 'sampling')), and name its weight, "
            "cluster and stratum. If the file holds a table too, choose that with sheet."
        )
    if kind is not None and SAVED_DESIGN["weight"] not in picked:
        raise InputError(
            f"{name} holds a svydesign. Read it with read_survey or read_births, or name its columns "
            f"{listing(repr(title) for title in SAVED_DESIGN.values() if title in columns)} as the design."
        )
    for column in picked:
        node = columns[column]
        if isinstance(node, np.ndarray):
            values[column] = node
            continue
        attributes = _pairs(node.attributes)
        if (
            node.info.type.name not in ("LGL", "INT", "REAL", "STR")
            or len(_vector(attributes.get("dim"))) > 1
        ):
            raise InputError(f"Column {column!r} of {name} is a list or a matrix. Save the table without it.")
        values[column] = _column(node, attributes)
        titles[column] = next((t for t in _vector(attributes.get("label")) if isinstance(t, str)), None)
        if "labels" in attributes:
            codes = attributes["labels"]
            texts = _vector(_pairs(codes.attributes).get("names"))
            labels[column] = dict(zip(_vector(codes).tolist(), texts, strict=False))
    return labelled_frame(values, labels, titles)


def _is_named(node: Any) -> bool:
    return bool(_pairs(node.attributes).keys() & {"names", "dimnames"})


def _pairs(node: Any) -> dict[str, Any]:
    """An R pairlist, by tag."""
    found = {}
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        found[decode(symbol.value.value)] = node.value[0].referenced_object or node.value[0]
        node = node.value[1]
    return found


def _vector(node: Any) -> np.ndarray:
    if node is None or node.info.type.name == "NILVALUE":
        return np.array([])
    if node.info.type.name == "STR":
        return np.array([np.nan if text.value is None else decode(text.value) for text in node.value], object)
    if np.ma.is_masked(node.value):
        return node.value.astype(float).filled(np.nan)
    values = np.asarray(node.value)
    if values.dtype.kind == "f":
        # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
        return np.where(np.isnan(values), np.nan, values)
    return values.astype(np.int64) if values.dtype.kind == "i" else values


def _columns(node: Any) -> Columns:
    attributes = _pairs(node.attributes)
    classes = set(_vector(attributes.get("class")))
    if classes & _DESIGNS:
        return _design(_items(node), classes)
    if "data.frame" in classes:
        columns = dict(zip(_vector(attributes["names"]), node.value, strict=True))
        rows = _vector(attributes.get("row.names"))
        named = rows.dtype == object and not all(text.isdigit() for text in rows)
        return {"row.names": rows, **columns} if named else columns
    shape = _vector(attributes.get("dim"))
    if len(shape) == 2 and "dimnames" not in attributes and node.info.type.name in ("LGL", "INT", "REAL"):
        return {f"V{n}": values for n, values in enumerate(_vector(node).reshape(shape, order="F").T, 1)}
    if len(shape) == 2 and "dimnames" in attributes and node.info.type.name != "VEC":
        rows, names = map(_vector, attributes["dimnames"].value)
        matrix = _vector(node).reshape(shape, order="F")
        columns = dict(zip(names if len(names) else rows, matrix.T, strict=False))
        return {"row.names": rows, **columns} if len(rows) else columns
    return {}


def _items(node: Any) -> dict[str, Any]:
    """An R list by name, less its NULLs."""
    named = zip(_vector(_pairs(node.attributes).get("names")), node.value or (), strict=False)
    return {name: item for name, item in named if item.info.type.name not in ("NILVALUE", "NIL")}


def _design(parts: dict[str, Any], classes: set[str]) -> Columns:
    """A design's variables and its own columns. Where that is not all of it, the weight is words on why."""
    weight = SAVED_DESIGN["weight"]
    columns = _columns(parts["variables"]) if "variables" in parts else {}
    if not classes & {"survey.design2", "svyrep.design"} or not columns:
        return columns | {weight: "of a special kind"}
    if "svyrep.design" in classes:
        return columns | _replicates(parts)
    if "postStrata" in parts:
        return columns | {weight: "(svydesign) that is calibrated or post-stratified"}
    fpc, rows = _items(parts["fpc"]), len(_vector(parts["prob"]))
    sizes, counts = (_vector(fpc.get(name)).reshape(-1, rows) for name in ("popsize", "sampsize"))
    finite = np.isfinite(sizes).any()
    if finite and _vector(parts.get("pps")).any():
        return columns | {weight: "(svydesign) with an fpc for unequal probabilities"}
    units, strata = (
        [np.asarray(_column(n, _pairs(n.attributes))) for n in parts[name].value[: None if finite else 1]]
        for name in ("cluster", "strata")
    )
    for unit, stratum, count in zip(units, strata, counts, strict=False):
        if (pd.Series(unit).groupby(stratum).transform("nunique") != count).any():
            return columns | {weight: "(svydesign) that is a subset, without some of its sampling units"}
    split = any(len(pd.unique(s)) != len(pd.unique(u)) for s, u in zip(strata[1:], units, strict=False))
    if len(units) > 1 and (split or len(units) > 4 or not np.isfinite(sizes).all()):
        return columns | {weight: "(svydesign) of over four stages, or with strata or no fpc in a later one"}
    design = {
        "weight": 1 / _vector(parts["prob"]),
        "cluster": units[0] if len(units) > 1 or pd.Series(units[0]).duplicated().any() else None,
        "stratum": strata[0] if _vector(parts["has.strata"]).any() else None,
        "fpc": sizes[0].astype(float) if finite else None,
    }
    columns |= {SAVED_DESIGN[role]: own for role, own in design.items() if own is not None}
    for role, later in {"cluster": units[1:], "fpc": list(sizes[1:])}.items():
        columns |= dict(zip(LATER_STAGES[role], later, strict=False))
    return columns


def _replicates(parts: dict[str, Any]) -> Columns:
    """R may hold multipliers in place of weights, and each distinct row of them once."""

    def by_column(node: Any) -> np.ndarray:
        if node.info.type.name == "VEC":
            return np.array([_vector(column) for column in node.value], float)
        return _vector(node).reshape(
            -1, next(iter(_vector(_pairs(node.attributes).get("dim"))), len(node.value))
        )

    weight, held = by_column(parts["pweights"])[0].astype(float), parts["repweights"]
    if "repweights_compressed" in _vector(_pairs(held.attributes).get("class")):
        weights = by_column(_items(held)["weights"])[:, _vector(_items(held)["index"]).astype(int) - 1]
    else:
        weights = by_column(held)
    weights = weights * (1 if _vector(parts["combined.weights"]).any() else weight)
    scales = _vector(parts["scale"]) * _vector(parts["rscales"]) * np.ones(len(weights))
    centre = "" if _vector(parts.get("mse")).any() else ", about the mean"
    titles = [f"(replicate {r}, scale {scale!r}{centre})" for r, scale in enumerate(scales.tolist(), 1)]
    return {SAVED_DESIGN["weight"]: weight, **dict(zip(titles, weights, strict=True))}


def _column(node: Any, attributes: dict[str, Any]) -> Any:
    classes = _vector(attributes.get("class")).tolist()
    if "integer64" in classes:
        whole = np.asarray(node.value, "<f8").view("<i8")
        absent = whole == np.iinfo(np.int64).min
        return np.where(absent, np.nan, whole) if absent.any() else whole
    values = _vector(node)
    if "factor" in classes:
        # addNA makes a level of the missing values.
        named = {code: text for code, text in enumerate(_vector(attributes["levels"]), 1) if text == text}
        return pd.Categorical.from_codes(
            pd.Index(list(named)).get_indexer(values), list(distinct_labels(named))
        )
    if "Date" in classes or "POSIXct" in classes:
        moments = (values * (86_400e6 if "Date" in classes else 1e6)).round().astype("datetime64[us]")
        zone = next(iter(_vector(attributes.get("tzone"))), "")
        return pd.DatetimeIndex(moments, tz="UTC").tz_convert(zone).tz_localize(None) if zone else moments
    # haven keeps SPSS's user-defined missing values beside the data.
    absent = pd.Series(values).isin(_vector(attributes.get("na_values"))).to_numpy()
    if "na_range" in attributes:
        low, high = _vector(attributes["na_range"])
        absent |= (values >= low) & (values <= high)
    return np.where(absent, np.nan, values) if absent.any() else values
