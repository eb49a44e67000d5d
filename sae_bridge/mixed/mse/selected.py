"""The terms of the MSE from a few selected inverses, however many the areas.

g1 is a selected inverse's diagonal, and its differences give the rest, as

    ∂ₖg1 = TGₖTᵀ        ∂ₖ∂ₗg1 = TGₖₗTᵀ − 2·TGₖV⁻¹GₗTᵀ        ∂ₖ∂ₗlog|V| = tr(V⁻¹Gₖₗ) − tr(V⁻¹GₖV⁻¹Gₗ)
"""

from functools import cache

import numpy as np
from scipy import sparse

from sae_bridge.mixed.blup import Covariance
from sae_bridge.mixed.cholesky.pattern import Pattern
from sae_bridge.mixed.mse.terms import Slopes, Terms
from sae_bridge.mixed.reml import MixedModel

#: As a share of each parameter's scale. Its square is about the relative error of a difference.
STEP = 3e-4
_GROUPS_AT_ONCE = 1500


def g1_at(covariance: Covariance) -> np.ndarray:
    """By row: the MSE if all parameters were known."""
    own, carried, _, _ = _given_group_effect(covariance.model, covariance.within)
    g1 = own + carried**2 * covariance.variance * covariance.joint.inverse_diagonal()[:, None]
    return g1[covariance.model.cells]


def scales(slopes: Slopes) -> np.ndarray:
    """A change in each estimated parameter within which V stays positive definite, and nearly linear."""
    covariance, precision = slopes.covariance, slopes.covariance.model.precision
    room, time_room = 1 - abs(covariance.rho), 1 - abs(covariance.time_rho)
    variance = max(covariance.variance, room**2 / covariance.total.max() / 2)
    time_variance = max(covariance.time_variance, 1 / precision.sum(axis=1).max() / 2)
    return np.array([variance, room, time_variance, time_room])[slopes.estimated]


def by_selected_inverses(slopes: Slopes) -> Terms:
    covariance, model, count = slopes.covariance, slopes.covariance.model, slopes.count
    step, (i, j) = STEP * scales(slopes), np.triu_indices(count, 1)
    axes = np.diag(step)
    ahead = np.vstack([axes, axes[i] + axes[j]])
    g1, log_v = _shifted(slopes, np.vstack([np.zeros(count), ahead, -ahead]))

    def derivatives(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By central differences. The axes of the parameters come last."""
        up, down = np.split(np.moveaxis(values[1:] - values[0], 0, -1), 2, axis=-1)
        bend = up + down
        second = bend[..., :count, None] * np.eye(count)
        second[..., i, j] = second[..., j, i] = (bend[..., count:] - bend[..., i] - bend[..., j]) / 2
        return (up - down)[..., :count] / (2 * step), second / np.outer(step, step)

    (g1_slope, g1_second), (log_v_slope, log_v_second) = derivatives(g1), derivatives(log_v)
    # G is shifted along straight lines but in ρ, so only these Gₖₗ are not 0.
    g4, trace = np.zeros_like(g1_second), np.zeros_like(log_v_second)
    if slopes.spatial:
        g4[..., 0, 1] = g4[..., 1, 0] = g1_slope[..., 1] / covariance.variance
        trace[0, 1] = trace[1, 0] = log_v_slope[1] / covariance.variance
        g4[..., 1, 1], trace[1, 1] = _second_in_rho(covariance, step[1])
    prior = covariance.variance * covariance.spatial.inverse_diagonal()[:, None]
    return Terms(
        effect_variance=prior + covariance.within.diagonal(),
        g1=g1[0],
        g1_slope=g1_slope.transpose(2, 0, 1),
        g3=(g4 - g1_second).transpose(2, 3, 0, 1) / 2,
        g4=g4.transpose(2, 3, 0, 1) * (not model.timed),
        traces=trace - log_v_second,
    )


def _given_group_effect(model: MixedModel, within: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each cell's variance given its group's effect, and its share of an error in that; 1ᵀB⁻¹1; log|BΨ⁻¹|."""
    if not model.timed:
        return np.zeros(model.shape), np.ones(model.shape), model.precision[:, 0], np.zeros(())
    # Conditioning on one time after another, in all groups at once, is quicker than an inverse for each.
    left, carried = np.repeat(within[:, :, None], model.shape[0], axis=2), np.ones(model.shape[::-1])
    total, log_b = np.zeros((2, model.shape[0]))
    for time, precision in enumerate(model.precision.T):
        ratio = 1 + precision * left[time, time]
        row, share = left[time] / ratio, carried[time] / ratio
        total += precision * carried[time] * share
        log_b += np.log(ratio)
        carried -= precision * share * left[time]
        left -= (precision * row)[:, None] * left[time]
        # Subtraction would cost these their digits where ψ is small.
        left[time], left[:, time], carried[time] = row, row, share
    return left.diagonal().copy(), carried.T, total, log_b.sum()


def _shifted(slopes: Slopes, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """g1, and log|V| less a constant, at each shift of the parameters. The first is none."""
    covariance, model = slopes.covariance, slopes.covariance.model

    @cache
    def blocks(*shift: float) -> tuple[np.ndarray, ...]:
        return _given_group_effect(model, covariance.within + sum(map(np.multiply, shift, slopes.in_time)))

    variance, rho = (
        covariance.variance + shifts[:, :1],
        covariance.rho + slopes.spatial * shifts[:, int(slopes.spatial)],
    )
    given = [blocks(*shift[1 + slopes.spatial :]) for shift in shifts]
    own, carried, total, log_b = map(np.array, zip(*given, strict=True))
    diagonal, log_h = np.empty(total.shape), np.empty(len(shifts))
    diagonal[0], log_h[0] = covariance.joint.inverse_diagonal(), covariance.joint.log_determinant
    size = max(_GROUPS_AT_ONCE * model.pattern.method.batch_scale // model.shape[0], 1)
    for part in (slice(start, start + size) for start in range(1, len(shifts), size)):
        joint = model.factor(rho[part], variance[part] * total[part])
        diagonal[part], log_h[part] = joint.inverse_diagonal(), joint.log_determinant
    return own + carried**2 * (variance * diagonal)[:, :, None], log_b + log_h - model.log_determinant(rho)


def _second_in_rho(covariance: Covariance, step: float) -> tuple[np.ndarray, float]:
    """The diagonal of TG″Tᵀ, and tr(V⁻¹G″), where G″ = 2σ²·Q⁻¹·S·Q⁻¹ and S = Q′Q⁻¹Q′ − WᵀW.

    S is dense. But the Schur complement of the sparse [[H + ε²WᵀW, εQ′], [εQ′, Q]] is H − ε²S, so one
    selected inverse of that gives H⁻¹SH⁻¹, and its determinant gives tr(H⁻¹S).
    """
    model, rho, joint, spatial = covariance.model, covariance.rho, covariance.joint, covariance.spatial
    pattern, (identity, linear, square) = model.pattern, model.parts
    precision, slope = identity + rho * (linear + rho * square), linear + 2 * rho * square
    first = precision + step**2 * square
    first[: pattern.size] += covariance.variance * covariance.total
    # A group's two unknowns lie side by side.
    rows = (2 * pattern.rows + np.array([[0], [1], [0], [1]])).ravel()
    columns = (2 * pattern.columns + np.array([[0], [1], [1], [0]])).ravel()
    doubled = Pattern(
        sparse.coo_array((np.ones(len(rows)), (rows, columns))),
        groups=np.arange(2 * pattern.size) // 2,
        band_order=(2 * pattern.method.order[:, None] + [0, 1]).ravel(),
    )
    values = np.zeros(len(doubled.rows))
    values[doubled.locate(rows, columns)] = np.concatenate([first, precision, step * slope, step * slope])
    factor = doubled.factor(values)
    diagonal = (factor.inverse_diagonal()[::2] - joint.inverse_diagonal()) / step**2
    posterior = (joint.log_determinant + spatial.log_determinant - factor.log_determinant) / step**2
    bend = model.log_determinant(rho + step * np.array([-1, 0, 1])) @ [1, -2, 1] / step**2
    prior = pattern.trace(spatial.selected_inverse(), square) - bend
    carried = _given_group_effect(model, covariance.within)[1]
    return 2 * covariance.variance * carried**2 * diagonal[:, None], 2 * (prior - posterior)
