"""The search for variances and correlations that minimise a deviance with boundaries and several troughs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from sae_bridge.errors import ConvergenceError

RHO_LIMIT = 0.999
_RHO_SCAN = np.array([-RHO_LIMIT, -0.95, -0.75, -0.4, 0, 0.4, 0.75, 0.95, RHO_LIMIT])
_THIN_RHO_SCAN = np.array([-0.97, -0.7, 0, 0.7, 0.97])
_THIN_SCAN = 6.0 ** np.arange(-2, 1)
_SHARP = 4  # a curvature: standard errors under 0.5 in log σ and in ρ
_STEP = 1e-3
_SETTLED = 1e-9  # a gain in log-likelihood that is not worth a step
_ITERATIONS = 100

#: Each effect's variance and correlation, one effect to a row.
Effects = np.ndarray


@dataclass(frozen=True)
class Search:
    """Minimises `loss`. `correlated` says which effects have a correlation; `scan` holds variances to try.

    Newton's method runs on t and a, where σ = unit·sinh t and ρ = limit·sin a. That leaves no
    constraints, and makes each boundary an ordinary stationary point.
    """

    loss: Callable[[Effects], float]
    correlated: Sequence[bool]
    scan: np.ndarray
    unit: float
    _seen: dict[bytes, float] = field(default_factory=dict)

    def best(self, starts: Sequence[Effects]) -> Effects:
        """From the first start; then, unless the data pin that minimum down, from the others too."""
        value, found = self._better(starts[0], np.inf, starts[0])
        sharp = self._is_sharp(found)
        for start in [] if sharp else starts[1:]:
            value, found = self._better(start, value, found)
        for effect in range(len(found)):
            for start in self._troughs(found, effect, sharp):
                value, found = self._better(start, value, found)
        return self._onto_boundaries(self._effects(self._polished(found)))

    def _better(self, start: Effects, value: float, found: Effects) -> tuple[float, Effects]:
        known = self._point(found) if np.isfinite(value) else None
        new_value, point = _newton(self._at, self._point(start), value, known)
        return (new_value, self._effects(point)) if new_value < value else (value, found)

    def _is_sharp(self, found: Effects) -> bool:
        point = self._point(found)
        hessian = _derivatives(self._at, point, self._at(point))[1]
        inside = (found[:, 0] > self.scan[0]).all() and (np.abs(found[:, 1]) < 0.95).all()
        return bool(inside and np.linalg.eigvalsh(hessian)[0] > _SHARP)

    def _at(self, point: np.ndarray) -> float:
        if (key := point.round(13).tobytes()) not in self._seen:
            self._seen[key] = self.loss(self._effects(point))
        return self._seen[key]

    def _effects(self, point: np.ndarray) -> Effects:
        count = len(self.correlated)
        effects = np.zeros((count, 2))
        effects[:, 0] = (self.unit * np.sinh(point[:count])) ** 2
        effects[list(self.correlated), 1] = RHO_LIMIT * np.sin(point[count:])
        return effects

    def _point(self, effects: Effects) -> np.ndarray:
        angles = np.arcsin(effects[list(self.correlated), 1] / RHO_LIMIT)
        return np.concatenate([np.arcsinh(np.sqrt(effects[:, 0]) / self.unit), angles])

    def _troughs(self, found: Effects, effect: int, thin: bool) -> Iterator[Effects]:
        """The lowest local minima on a grid over one effect, with the other held."""
        rhos, scan = (_THIN_RHO_SCAN, found[effect, 0] * _THIN_SCAN) if thin else (_RHO_SCAN, self.scan)
        rhos = rhos if self.correlated[effect] else np.zeros(1)

        def moved(variance: float, rho: float) -> Effects:
            effects = found.copy()
            effects[effect] = variance, rho
            return effects

        grid = np.array([[self.loss(moved(variance, rho)) for variance in scan] for rho in rhos])
        # Troughs are narrow across the variance, so each correlation's own are compared by their vertices.
        padded = np.pad(grid, ((0, 0), (1, 1)), mode="reflect")
        left, right = padded[:, :-2], padded[:, 2:]
        vertex = grid - (right - left) ** 2 / np.maximum(8 * (left + right - 2 * grid), 1e-12)
        depth = np.where((grid <= left) & (grid <= right), vertex, np.inf)
        depth[grid[:, 0] >= self.loss(moved(0, 0)), 0] = np.inf
        for flat in np.argsort(depth, axis=None)[: np.isfinite(depth).sum()]:
            row, column = divmod(int(flat), len(scan))
            at_found = thin and column == len(scan) - 1 and abs(rhos[row] - found[effect, 1]) < 0.5
            if (
                not at_found
                and depth[row, column]
                <= depth[max(row - 1, 0) : row + 2, max(column - 2, 0) : column + 3].min()
            ):
                yield moved(scan[column], rhos[row])

    def _polished(self, found: Effects) -> np.ndarray:
        """One last step on a gradient of fourth order."""
        point = self._point(found)
        value = self._at(point)
        gradient, hessian = _derivatives(self._at, point, value)
        wide = [
            (self._at(point + h) - self._at(point - h)) / (4 * _STEP) for h in 2 * _STEP * np.eye(len(point))
        ]
        step = _step((4 * gradient - np.array(wide)) / 3, hessian, escape=False)
        return point + step if self._at(point + step) <= value + _SETTLED else point

    def _onto_boundaries(self, found: Effects) -> Effects:
        """Exactly 0, or exactly the limit, wherever that is as good."""
        value = self.loss(found)
        for effect in range(len(found)):
            variance, rho = found[effect]
            for boundary in ((0, 0), (variance, np.sign(rho) * RHO_LIMIT)):
                trial = found.copy()
                trial[effect] = boundary
                if self.loss(trial) <= value + 100 * _SETTLED:
                    found = trial
                    break
        return found


def _derivatives(
    loss: Callable[[np.ndarray], float], point: np.ndarray, value: float
) -> tuple[np.ndarray, np.ndarray]:
    steps = _STEP * np.eye(len(point))
    up, down = (np.array([loss(point + sign * step) for step in steps]) for sign in (1, -1))
    hessian = np.diag(up + down - 2 * value)
    for i, j in combinations(range(len(point)), 2):
        hessian[i, j] = hessian[j, i] = loss(point + steps[i] + steps[j]) - up[i] - up[j] + value
    return (up - down) / (2 * _STEP), hessian / _STEP**2


def _step(gradient: np.ndarray, hessian: np.ndarray, *, escape: bool) -> np.ndarray:
    """Newton's step, turned downhill and cut short. With `escape` it also leaves a saddle."""
    curvature, axes = np.linalg.eigh(hessian)
    slope = axes.T @ gradient
    length = np.abs(slope) / np.maximum(np.abs(curvature), 1e-6)
    if escape:
        length = np.where(curvature < -1e-5, np.maximum(length, 0.3), length)
    return axes @ (np.where(slope > 0, -1, 1) * np.minimum(length, 1))


def _newton(
    loss: Callable[[np.ndarray], float], point: np.ndarray, to_beat: float, known: np.ndarray | None
) -> tuple[float, np.ndarray]:
    """A local minimum. It stops early on its way into the `known` one, whose value is `to_beat`."""
    value = loss(point)
    for _ in range(_ITERATIONS):
        if known is not None and value >= to_beat and np.abs(point - known).max() < 0.1:
            return value, point
        gradient, hessian = _derivatives(loss, point, value)
        step = _step(gradient, hessian, escape=True)
        if -gradient @ step < _SETTLED and np.linalg.eigvalsh(hessian)[0] > 0:
            return value, point
        length, trial = 1.0, loss(point + step)
        while trial >= value and length > 1e-4:
            length /= 4
            trial = loss(point + length * step)
        # Further than the quadratic model promised: a long slope, as on the way to a variance of 0.
        while 1 <= length < 8 and value - trial > -0.55 * gradient @ step > _SETTLED:
            if (further := loss(point + 2 * length * step)) >= trial:
                break
            length, trial = 2 * length, further
        if trial < value - _SETTLED:
            point, value = point + length * step, trial
        elif -gradient @ _step(gradient, hessian, escape=False) < 1e-3:
            return value, point
        else:
            break
    if value > to_beat + 1:
        return value, point
    raise ConvergenceError(
        "The fit did not converge: the likelihood is too flat or too rough in the variances and correlations. "
        "Look for extreme estimates or variances, or try a simpler model."
    )
