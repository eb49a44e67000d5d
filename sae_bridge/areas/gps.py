"""Clusters placed in areas, from a survey's GPS file and a boundary file."""

from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.areas.boundaries import labelled_polygons, namesakes_apart
from sae_bridge.areas.fieldwork import Fieldwork, cluster_number, fieldwork_of, refuse_another_survey
from sae_bridge.areas.map_files import is_map, read_layers
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.files.tables import Table, as_labels, as_table, labels, match_column, numbers
from sae_bridge.notes import note

_COLUMNS = {
    "cluster": ("DHSCLUST", "HH1", "v001", "cluster", "clusterno", "psu"),
    "longitude": ("LONGNUM", "longitude", "lon", "long", "lng"),
    "latitude": ("LATNUM", "latitude", "lat"),
    "residence": ("URBAN_RURA", "residence", "v025", "HH6"),
    "sample": ("DHSCC",),
    "year": ("DHSYEAR",),
    "domain": ("DHSREGCO", "v024", "HH7"),
}
# DHS moves urban clusters by up to 2 km and rural ones by up to 5 km, or 10 km for one in a hundred.
_URBAN_METRES, _RURAL_METRES, _FARTHEST_METRES = 2_000, 5_000, 10_000


def place_births(
    sites: pd.Categorical,
    title: str,
    coordinates: Any,
    boundaries: Any,
    key: str,
    unit: str = "birth",
    survey: Fieldwork | None = None,
    regions: pd.Series | None = None,
) -> pd.Categorical:
    """Each birth's area, or missing where its cluster cannot be placed.

    `sites` are the births' cluster numbers, from the column `title`. `key` is the map's column of names.
    `regions` are those that the user named, by cluster number.
    """
    import shapely

    (points, gps), told = _read_points(coordinates, title)
    if survey:
        refuse_another_survey(survey, told)
    polygons, names, map_name = labelled_polygons(boundaries, key)
    if polygons.crs is None:
        raise InputError(
            f"The projection of {map_name} is unknown. Put its .prj file beside it, or set its CRS."
        )
    clusters = sites.categories
    points = points.reindex(clusters.map(cluster_number))
    located = points["longitude"].notna().to_numpy()
    if located.mean() < 0.5:
        raise InputError(
            f"Only {located.sum():,} of the {len(clusters):,} clusters in {title} have a position in {gps}. "
            f"Without one: {listing(clusters[~located])}. Check that it is this survey's GPS file."
        )
    spots, shapes = _in_metres(points[located], polygons)
    tree = shapely.STRtree(shapes)
    (spot, shape), metres = tree.query_nearest(
        spots, _FARTHEST_METRES, return_distance=True, all_matches=False
    )
    if len(spot) < located.sum() / 2:
        raise InputError(
            f"Only {len(spot):,} of the {located.sum():,} clusters of {gps} lie in or near {map_name}. "
            "Check that the map covers the survey, and that longitude and latitude are not swapped."
        )
    # A town may be drawn on top of its district.
    inside, around = tree.query(spots[spot], predicate="within")
    holders = pd.Series(shapely.area(shapes)[around], around).groupby(inside)
    smallest = holders.idxmin()
    shape[smallest.index] = smallest
    placed = np.flatnonzero(located)[spot]
    homes = next(
        (own for own in (regions, survey and survey.region) if own is not None and len(own)), told.region
    )
    home = pd.Series(homes.reindex(points.index[placed]).to_numpy(), shape).dropna()
    names = namesakes_apart(polygons, names, home, regions is not None)
    overlaid = pd.Series(names[around]).groupby(inside).nunique() > 1
    area = np.full(len(clusters), None, object)
    area[placed] = names[shape]
    reach = np.where(points["urban"].to_numpy()[placed] == 1, _URBAN_METRES, _RURAL_METRES)
    near, other = tree.query(spots[spot], predicate="dwithin", distance=reach)
    doubtful = clusters[np.sort(placed[np.unique(near[names[other] != names[shape[near]]])])]
    note(f"{counted(len(placed), 'cluster')} placed in {map_name} by {gps}.")
    if len(twice := placed[overlaid.index[overlaid]]):
        text = (
            f"Areas of {map_name} overlap at {counted(len(twice), 'cluster')} ({listing(clusters[twice])})."
        )
        note(f"{text} Each went to the smallest area that holds it.")
    if (metres > 0).any():
        note(
            f"{counted(int((metres > 0).sum()), 'cluster')} just outside the map (by at most "
            f"{metres.max() / 1000:.1f} km) went to the nearest area: "
            f"{listing(clusters[placed[metres > 0]])}."
        )
    lost = {"with no position": ~located, "over 10 km outside the map": located & pd.isna(area)}
    for reason, which in lost.items():
        if which.any():
            note(
                f"{counted(int(which[sites.codes].sum()), unit)} in "
                f"{counted(int(which.sum()), 'cluster')} {reason} left out: {listing(clusters[which])}."
            )
    if len(empty := pd.Index(names).difference(area[placed], sort=False)):
        note(
            f"No cluster lies in {counted(len(empty), 'area')} of the map: {listing(empty)}. They get a row "
            "where the map also lists the areas (areas=, or --map)."
        )
    note(
        f"{len(doubtful):,} of {counted(len(placed), 'cluster')} could have been moved across a border by "
        f"DHS's displacement (2 km urban, 5 km rural){': ' if len(doubtful) else ''}{listing(doubtful)}."
    )
    return as_labels(area)[sites.codes]


def _read_points(source: Any, title: str) -> tuple[Table, Fieldwork]:
    """`longitude`, `latitude` and `urban` by cluster number. (0, 0) is missing."""
    what = "the coordinates"
    layers = read_layers(source, what, points=True) if is_map(source) else [as_table(source, what)]
    # Other layers of points, such as capitals, have no cluster numbers.
    keys = {key.casefold() for key in (title, *_COLUMNS["cluster"])}
    table = next((t for t in layers if keys & {str(c).casefold() for c in t.frame}), layers[0])
    frame, name = table.frame, table.name
    titles = [str(c) for c in frame.columns]
    found = {
        role: next(filter(None, (match_column(titles, n, name) for n in names)), "")
        for role, names in (
            _COLUMNS | {"cluster": (*_COLUMNS["cluster"][:1], title, *_COLUMNS["cluster"])}
        ).items()
    }
    in_columns = found["longitude"] and found["latitude"]
    if not found["cluster"] or not (in_columns or is_map(frame)):
        raise InputError(
            f"The GPS file needs a cluster number (DHSCLUST or {title}), and points or the columns LONGNUM "
            f"and LATNUM, but {name} has: {listing(titles, 15)}."
        )
    if in_columns:
        longitude, latitude = numbers(table, found["longitude"]), numbers(table, found["latitude"])
    elif (frame.geom_type.dropna() != "Point").any():
        raise InputError(f"The shapes in {name} are not points. Are coordinates and boundaries swapped?")
    else:
        spots = frame.geometry if frame.crs is None else frame.geometry.to_crs(4326)
        longitude, latitude = spots.x.to_numpy(), spots.y.to_numpy()
    if (wild := (np.abs(longitude) > 360) | (np.abs(latitude) > 90)).any():
        raise InputError(
            f"Row {np.argmax(wild) + 1} of {name} is not in degrees. Give longitude and latitude."
        )
    unknown = ~(np.hypot(longitude, latitude) > 1e-6)
    sites = labels(table, found["cluster"])
    told = fieldwork_of(table, sites, found)
    if not found["residence"]:
        note(f"There is no URBAN_RURA in {name}, so every cluster counts as rural for displacement.")
    points = pd.DataFrame(
        {
            "cluster": list(map(cluster_number, sites)),
            "longitude": np.where(unknown, np.nan, longitude),
            "latitude": np.where(unknown, np.nan, latitude),
        }
    ).drop_duplicates()
    if twice := points["cluster"][points["cluster"].duplicated()].tolist():
        raise InputError(f"Cluster {listing(twice)} has several positions in {name}. Keep one row a cluster.")
    return Table(points.set_index("cluster").assign(urban=told.urban), name), told


def _in_metres(points: pd.DataFrame, polygons: Any) -> tuple[np.ndarray, np.ndarray]:
    """Points and polygons on a plane that keeps distances around the survey's centre."""
    import geopandas
    import shapely

    # The circular mean also holds where a country crosses the 180th meridian.
    centre = np.angle(np.exp(1j * np.radians(points["longitude"].to_numpy())).mean(), deg=True)
    plane = f"+proj=aeqd +lon_0={centre:.4f} +lat_0={points['latitude'].median():.4f} +datum=WGS84"
    spots = geopandas.points_from_xy(points["longitude"], points["latitude"], crs=4326).to_crs(plane)
    # A long straight border in degrees is a curve on the plane.
    pieces = polygons.geometry.segmentize(0.05 if polygons.crs.is_geographic else 5_000)
    return np.array(spots), shapely.make_valid(np.array(pieces.to_crs(plane).array))
