"""The simulated country's land: districts, regions, neighbours, names and outlines."""

import heapq
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import Delaunay, Voronoi
from scipy.spatial.distance import cdist

if TYPE_CHECKING:
    from shapely import Polygon

_ONSETS = ["b", "ch", "d", "f", "g", "h", "j", "k", "l", "m", "n", "p", "r", "s", "sh", "t", "v", "w", "z"]
_LINKS = ["b", "d", "l", "l", "m", "mb", "n", "nd", "ng", "r", "r", "s", "t", "v", "w", "y", "z"]
_VOWELS = ["a", "a", "a", "e", "e", "i", "o", "o", "u"]
_ENDINGS = ["", "", "", "", "", "n", "r", "l", "m"]

# Open water in the South Atlantic, so that the map is never taken for a real place.
_CENTRE = np.array([-15.0, -22.0])
_DEGREES_ACROSS = 8.0


@dataclass(frozen=True, eq=False)
class Land:
    """Districts are the Voronoi cells of the first sites; the cells of the other sites are sea."""

    sites: np.ndarray
    region: np.ndarray
    links: np.ndarray
    district_names: list[str]
    region_names: list[str]
    ripples: np.ndarray

    def adjacency(self) -> sparse.csr_array:
        """One where two districts share a border."""
        return _graph(self.links, np.ones(len(self.links)), len(self.region))

    def outlines(self) -> list["Polygon"]:
        """Each district's border, in degrees. Neighbours share every point of theirs."""
        from shapely import Polygon

        cells = Voronoi(self.sites)
        step = 0.08 if len(self.region) <= 300 else 0.2

        def border(start: int, end: int) -> np.ndarray:
            low, high = cells.vertices[min(start, end)], cells.vertices[max(start, end)]
            points = np.linspace(low, high, 2 + int(np.hypot(*(high - low)) / step))
            return (points if start < end else points[::-1])[:-1]

        scale = _DEGREES_ACROSS / (np.ptp(self.sites[: len(self.region)], axis=0).max() + 1)
        polygons = []
        for district in range(len(self.region)):
            corners = np.array(cells.regions[cells.point_region[district]])
            east, north = (cells.vertices[corners] - self.sites[district]).T
            corners = corners[np.argsort(np.arctan2(north, east))]
            ring = np.vstack([border(*ends) for ends in zip(corners, np.roll(corners, -1), strict=True)])
            polygons.append(Polygon(np.round(_CENTRE + scale * self._rippled(ring), 5)))
        return polygons

    def _rippled(self, points: np.ndarray) -> np.ndarray:
        """Each ripple is a shear, which is one-to-one: borders bend but never cross."""
        east, north = points.T
        for angle, wavelength, phase in self.ripples:
            along = east * np.cos(angle) + north * np.sin(angle)
            shift = 0.035 * wavelength * np.sin(2 * np.pi * along / wavelength + phase)
            east, north = east - shift * np.sin(angle), north + shift * np.cos(angle)
        return np.column_stack([east, north])


def draw_geography(rng: np.random.Generator, districts: int, regions: int) -> Land:
    """A connected country whose regions are each in one piece, numbered region by region."""
    sites = _scattered_sites(rng, districts)
    mesh = Delaunay(sites)
    starts, adjacent = mesh.vertex_neighbor_vertices
    land = _grown_land(_remoteness(rng, sites), starts, adjacent, districts)
    links = np.column_stack([np.repeat(np.arange(len(sites)), np.diff(starts)), adjacent])
    region = _regions(rng, sites[land], _links_within(links, land, len(sites)), regions)
    land = land[np.argsort(region, kind="stable")]
    names = _names(rng, districts + regions)
    wavelengths = np.geomspace(6, 0.3, 16)
    return Land(
        sites=np.vstack([sites[land], np.delete(sites, land, axis=0)]),
        region=np.sort(region),
        links=_links_within(links, land, len(sites)),
        district_names=names[regions:],
        region_names=names[:regions],
        ripples=np.column_stack([rng.uniform(0, np.pi, 16), wavelengths, rng.uniform(0, 2 * np.pi, 16)]),
    )


def _scattered_sites(rng: np.random.Generator, districts: int) -> np.ndarray:
    """A shaken honeycomb, closer together around a capital, with room for sea on every side."""
    radius = 1.15 * np.sqrt(districts) + 3
    steps = np.arange(-int(1.2 * radius) - 1, int(1.2 * radius) + 2)
    column, row = (axis.ravel() for axis in np.meshgrid(steps, steps))
    sites = np.column_stack([column + row % 2 / 2, row * np.sqrt(0.75)])
    sites = sites[np.hypot(*sites.T) < radius]
    sites += rng.uniform(-0.36, 0.36, sites.shape)
    from_capital = sites - rng.uniform(-0.15, 0.15, 2) * radius
    pull = 0.45 * np.exp(-(from_capital**2).sum(axis=1) / (0.4 * radius) ** 2)
    return sites - pull[:, None] * from_capital


def _remoteness(rng: np.random.Generator, sites: np.ndarray) -> np.ndarray:
    """Distance from the middle, as a share of a lobed coast's in that direction."""
    bearing = np.arctan2(sites[:, 1], sites[:, 0])
    lobes = ((2, 0.16), (3, 0.15), (4, 0.08), (5, 0.1), (7, 0.06))
    coast = 1 + sum(depth * np.cos(count * bearing + rng.uniform(0, 2 * np.pi)) for count, depth in lobes)
    return np.hypot(*sites.T) / coast


def _grown_land(remoteness: np.ndarray, starts: np.ndarray, adjacent: np.ndarray, count: int) -> np.ndarray:
    """Take the least remote site beside the land so far, again and again."""
    first = int(remoteness.argmin())
    shore, seen = [(0.0, first)], {first}
    land: list[int] = []
    while len(land) < count:
        site = heapq.heappop(shore)[1]
        land.append(site)
        for other in set(adjacent[starts[site] : starts[site + 1]].tolist()) - seen:
            seen.add(other)
            heapq.heappush(shore, (remoteness[other], other))
    return np.array(land)


def _links_within(links: np.ndarray, land: np.ndarray, sites: int) -> np.ndarray:
    """Each pair of land sites once, by their places in `land`."""
    place = np.full(sites, -1)
    place[land] = np.arange(len(land))
    first, second = place[links].T
    return np.unique(np.column_stack([first, second])[(first >= 0) & (first < second)], axis=0)


def _graph(links: np.ndarray, values: np.ndarray, size: int) -> sparse.csr_array:
    one_way = sparse.coo_array((values, links.T.astype(np.int32)), shape=(size, size))
    return (one_way + one_way.T).tocsr()


def _regions(rng: np.random.Generator, sites: np.ndarray, links: np.ndarray, count: int) -> np.ndarray:
    """Each district joins the seat nearest over land, and the seats move to their regions' middles."""
    roads = _graph(links, np.hypot(*(sites[links[:, 0]] - sites[links[:, 1]]).T), len(sites))
    seats = [int(rng.integers(len(sites)))]
    while len(seats) < count:
        seats.append(int(cdist(sites, sites[seats]).min(axis=1).argmax()))
    for _ in range(4):
        nearest = dijkstra(roads, indices=seats, min_only=True, return_predecessors=True)[2]
        members = [np.flatnonzero(nearest == seat) for seat in seats]
        seats = [int(own[np.hypot(*(sites[own] - sites[own].mean(axis=0)).T).argmin()]) for own in members]
    return np.unique(nearest, return_inverse=True)[1]


def _names(rng: np.random.Generator, count: int) -> list[str]:
    """Distinct invented names of three syllables."""
    parts = (_ONSETS, _VOWELS, _LINKS, _VOWELS, _LINKS, _VOWELS, _ENDINGS)
    names: dict[str, None] = {}
    while len(names) < count:
        drawn = [rng.choice(part, count - len(names)).tolist() for part in parts]
        names.update(dict.fromkeys("".join(word).capitalize() for word in zip(*drawn, strict=True)))
    return list(names)
