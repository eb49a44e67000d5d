"""MSE = g1 + g2 + 2·g3 − g4, with one more term for the bias of ML."""

from dataclasses import dataclass

import numpy as np

from sae_bridge.mixed.blup import Covariance
from sae_bridge.mixed.mse.selected import STEP, by_selected_inverses, scales
from sae_bridge.mixed.mse.terms import Slopes, Terms, by_columns

# Up to this many rows, solving for each is as quick as selected inverses.
_FEW_ROWS = 300
_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Errors:
    """By row. Where the second-order `mse` was wild, it is `guarded`: a simpler one stands in.

    `information` is the method's own, about those of σ², ρ, and the same for time, that are `estimated`.
    """

    effect_variance: np.ndarray
    g1: np.ndarray
    mse: np.ndarray
    guarded: np.ndarray
    information: np.ndarray
    estimated: np.ndarray


def prediction_errors(covariance: Covariance, inverse: np.ndarray) -> Errors:
    """`inverse` is the covariance of β̂."""
    slopes, model = Slopes(covariance), covariance.model
    if model.spatial and len(model.psi) > _FEW_ROWS:
        errors, share = _combine(slopes, by_selected_inverses(slopes), inverse)
        # Each group adds an error of STEP² to the information. Where it is weak, that could reach the MSE.
        weakest = np.linalg.eigvalsh(errors.information * np.outer(scales(slopes), scales(slopes)))[0]
        if STEP**2 * model.shape[0] * max(share, 0.01) < _TOLERANCE * weakest:
            return errors
    return _combine(slopes, by_columns(slopes), inverse)[0]


def _combine(slopes: Slopes, terms: Terms, inverse: np.ndarray) -> tuple[Errors, float]:
    """The errors, and the most that the estimation of the variances adds to g1 + g2, as a share."""
    covariance, model = slopes.covariance, slopes.covariance.model
    x, cells = model.gridded(model.x), model.cells
    solved = covariance.solve(x)
    moved = [np.broadcast_to(part, x.shape) for part in slopes.apply(solved)[0]]
    again = [covariance.solve(part) for part in moved]
    first = [inverse @ np.tensordot(solved, part, ((0, 1), (0, 1))) for part in moved]
    information = terms.traces / 2  # becomes REML's, ½·tr(PGₖPGₗ)
    for k, j in np.ndindex(information.shape):
        second = np.tensordot(moved[k], again[j], ((0, 1), (0, 1)))
        information[k, j] += np.trace(first[k] @ first[j]) / 2 - np.trace(inverse @ second)
    asymptotic = _inverse(information)

    known = terms.g1[cells] + covariance.g2(inverse)
    mse = known + np.tensordot(asymptotic, 2 * terms.g3 - terms.g4 / 2, 2)[cells]
    if not model.restricted:
        mse += np.tensordot(asymptotic @ [np.trace(part) / 2 for part in first], terms.g1_slope, 1)[cells]
    # REML's information is blind to what the coefficients absorb, and g3 is not. With ML's, g3 is bounded.
    base = known + 2 * np.tensordot(_inverse(terms.traces / 2), terms.g3, 2)[cells]
    guarded = (mse < base / 2) | (mse > 2 * base)
    errors = Errors(
        effect_variance=terms.effect_variance[cells],
        g1=terms.g1[cells],
        mse=np.where(guarded, base, mse),
        guarded=guarded,
        information=information if model.restricted else terms.traces / 2,
        estimated=slopes.estimated,
    )
    return errors, float(((np.abs(mse - known) + np.abs(base - known)) / np.maximum(mse, base)).max())


def _inverse(information: np.ndarray) -> np.ndarray:
    """Directions that the data say nothing about are left out."""
    size = np.sqrt(np.abs(np.diag(information)))
    scale = np.outer(size, size) + 1e-300
    values, axes = np.linalg.eigh(information / scale)
    kept = values > 1e-10
    return (axes[:, kept] / values[kept]) @ axes[:, kept].T / scale
