"""R's scale, cut, poly and ns. Each learns from the fitted rows, and then applies to any others.

The fields bear the names of R's arguments. `fitted` takes finite values, and fills in what R would choose.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, listing

Numbers = tuple[float, ...]


def _quantiles(x: np.ndarray, probabilities: Numbers | np.ndarray) -> np.ndarray:
    """Hyndman and Fan's type 7. NumPy's rounds otherwise, which would move a value across a break."""
    ordered, rank = np.sort(x), 1 + (len(x) - 1) * np.asarray(probabilities, dtype=float)
    low, high, share = (
        ordered[np.floor(rank).astype(int) - 1],
        ordered[np.ceil(rank).astype(int) - 1],
        rank % 1,
    )
    return np.where(low == high, low, (1 - share) * low + share * high)


def _require_distinct(x: np.ndarray, least: int) -> None:
    if (found := len(np.unique(x))) < least:
        raise InputError(f"it needs {least} different values, and the data have {found}.")


@dataclass(frozen=True)
class Standardised:
    center: bool | float = True
    scale: bool | float = True

    def fitted(self, x: np.ndarray) -> "Standardised":
        _require_distinct(x, 2 if self.scale is True else int(self.center is True))
        center = float(x.mean() if self.center is True else self.center)
        spread = np.sqrt(((x - center) ** 2).sum() / (len(x) - 1)) if self.scale is True else self.scale
        return Standardised(center, 1.0 if spread is False else float(spread))

    def apply(self, x: np.ndarray) -> np.ndarray:
        return (x - self.center) / self.scale


@dataclass(frozen=True)
class Cut:
    """`breaks` is a number of intervals, or their ends; `probs` puts the ends at quantiles."""

    breaks: Numbers = ()
    probs: Numbers = ()
    labels: tuple[str, ...] | bool = True
    include_lowest: bool = False
    right: bool = True
    dig_lab: int = 3

    def fitted(self, x: np.ndarray) -> "Cut":
        breaks = np.array(self.breaks)
        if len(breaks) < 2:
            _require_distinct(x, 2)
        if self.probs:
            breaks = _quantiles(x, self.probs)
        elif len(breaks) == 1:
            breaks = np.linspace(x.min(), x.max(), int(breaks[0]) + 1)
            breaks[[0, -1]] += np.ptp(x) / np.array([-1000, 1000])
        breaks.sort()
        if not (breaks[1:] > breaks[:-1]).all():
            raise InputError(f"its breaks ({listing(map('{:g}'.format, breaks), 12)}) must all differ.")
        if isinstance(self.labels, tuple) and len(self.labels) != len(breaks) - 1:
            raise InputError(f"it has {len(self.labels)} labels for {len(breaks) - 1} intervals.")
        return replace(self, breaks=tuple(breaks.tolist()), probs=())

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Each value's interval, counted from 1, or NaN outside them all."""
        interval = np.searchsorted(self.breaks, x, side="left" if self.right else "right")
        if self.include_lowest:
            interval[x == self.breaks[0]], interval[x == self.breaks[-1]] = 1, len(self.breaks) - 1
        return np.where((interval > 0) & (interval < len(self.breaks)), interval, np.nan)

    def named(self, intervals: np.ndarray) -> pd.Categorical:
        """Intervals that share a label are one level."""
        codes, levels = pd.factorize(
            pd.Index(self.labels if isinstance(self.labels, tuple) else self._names())
        )
        return pd.Categorical.from_codes(np.r_[-1, codes][np.nan_to_num(intervals).astype(int)], levels)

    def _names(self) -> list[str]:
        # R pads Inf to the width of -Inf.
        infinite = {-np.inf: "-Inf", np.inf: " Inf" if -np.inf in self.breaks else "Inf"}
        for digits in range(self.dig_lab, max(self.dig_lab, 12) + 1):
            ends = [infinite.get(end, f"{end + 0:.{digits}g}") for end in self.breaks]
            if len(set(ends)) == len(ends):
                break
        else:
            return [f"Range_{number}" for number in range(1, len(self.breaks))]
        names = [f"({low},{high}]" if self.right else f"[{low},{high})" for low, high in pairwise(ends)]
        if self.include_lowest and self.right:
            names[0] = f"[{names[0][1:]}"
        elif self.include_lowest:
            names[-1] = f"{names[-1][:-1]}]"
        return names


@dataclass(frozen=True)
class Poly:
    """Orthonormal polynomials, by the recurrence b[k+1] p[k+1] = (x − a[k]) p[k] − b[k] p[k−1]."""

    degree: int = 1
    raw: bool = False
    _mean: float = 0.0
    _a: Numbers = ()
    _b: Numbers = ()

    @property
    def width(self) -> int:
        return self.degree

    def fitted(self, x: np.ndarray) -> "Poly":
        if self.raw:
            return self
        _require_distinct(x, self.degree + 1)
        centred, a, b = x - x.mean(), [], [np.sqrt(len(x))]
        before, last = np.zeros(len(x)), np.full(len(x), 1 / b[0])
        for _ in range(self.degree):
            a.append(centred @ last**2)
            following = (centred - a[-1]) * last - b[-1] * before
            b.append(np.linalg.norm(following))
            before, last = last, following / b[-1]
        return replace(self, _mean=x.mean(), _a=tuple(a), _b=tuple(b))

    def apply(self, x: np.ndarray) -> np.ndarray:
        if self.raw:
            return x[:, None] ** np.arange(1, self.degree + 1)
        p = [np.zeros(len(x)), np.full(len(x), 1 / self._b[0])]
        for a, (b, following) in zip(self._a, pairwise(self._b), strict=True):
            p.append(((x - self._mean - a) * p[-1] - b * p[-2]) / following)
        return np.column_stack(p[2:])


@dataclass(frozen=True)
class NaturalSpline:
    """Cubic B-splines, less the first, combined so that they are straight beyond the boundary knots."""

    df: int = 1
    knots: Numbers = ()
    probs: Numbers = ()
    Boundary_knots: Numbers = ()

    @property
    def width(self) -> int:
        return len(self.knots or self.probs) + 1 if self.knots or self.probs else self.df

    def fitted(self, x: np.ndarray) -> "NaturalSpline":
        _require_distinct(x, 2)
        low, high = sorted(self.Boundary_knots) or (x.min(), x.max())
        if self.knots or self.probs:
            knots = np.sort(self.knots or _quantiles(x, self.probs))
        else:
            _require_distinct(inside := x[(low <= x) & (x <= high)], 2)
            knots = _quantiles(inside, np.linspace(0, 1, self.df + 1)[1:-1])
            # As R does since 4.3, a knot on the boundary moves an eighth of the way to the next.
            if (knots > low).any():
                knots[knots == low] += (knots[knots > low].min() - low) / 8
            if (knots < high).any():
                knots[knots == high] -= (high - knots[knots < high].max()) / 8
        if low == high or not ((low < knots) & (knots < high)).all():
            raise InputError(
                f"its knots ({listing(map('{:g}'.format, knots), 12)}) must lie strictly between {low:g} and "
                f"{high:g}. Give others, as in knots=c(20, 35)."
            )
        return NaturalSpline(len(knots) + 1, tuple(knots.tolist()), (), (low, high))

    def apply(self, x: np.ndarray) -> np.ndarray:
        from scipy.interpolate import BSpline

        low, high = self.Boundary_knots
        splines = BSpline(np.r_[[low] * 4, self.knots, [high] * 4], np.eye(self.df + 3)[:, 1:], 3)
        inside = np.clip(x, low, high)
        basis = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
        # Householder's QR picks the same basis as R's for the splines with no curvature at the ends.
        return basis @ np.linalg.qr(splines([low, high], 2).T + 0.0, mode="complete")[0][:, 2:]


Transform = Standardised | Cut | Poly | NaturalSpline
