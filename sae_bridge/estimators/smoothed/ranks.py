"""Intervals for the areas' true ranks, with the linear predictors taken as jointly normal."""

import numpy as np
from scipy.special import ndtr

from sae_bridge.numeric.mixtures import NormalMixture


def rank_limits(predictor: NormalMixture, loadings: np.ndarray, level: float) -> np.ndarray:
    """[2, area]. Given an area's own predictor, the count of areas above it is close to normal."""
    mean, variance = predictor.moments()
    if len(mean) == 1:
        return np.ones((2, 1), dtype=int)
    covariance = loadings @ loadings.T
    np.fill_diagonal(covariance, 1)
    covariance *= np.sqrt(np.outer(variance, variance))
    # A shift of all areas moves no rank.
    covariance -= covariance.mean(axis=0)
    covariance -= covariance.mean(axis=1, keepdims=True)
    return np.column_stack([_rank_limits(area, mean, covariance, level) for area in range(len(mean))])


def _rank_limits(area: int, mean: np.ndarray, covariance: np.ndarray, level: float) -> np.ndarray:
    coarse, fine = np.linspace(-4, 4, 33), np.linspace(-4, 4, 161)
    slope = covariance[area] / np.sqrt(covariance[area, area])
    rest = np.sqrt(np.maximum(covariance.diagonal() - slope**2, 1e-12))
    above = ndtr((mean - mean[area] + np.outer(coarse, slope - slope[area])) / rest)
    above[:, area] = 0
    count = np.interp(fine, coarse, above.sum(axis=1))
    spread = np.sqrt(np.interp(fine, coarse, (above * (1 - above)).sum(axis=1)) + 1e-12)
    weight = np.exp(-0.5 * fine**2)
    wanted = np.array([1 - level, 1 + level]) / 2 * weight.sum()
    low, high = np.full(2, 0), np.full(2, len(mean))
    while (high - low).max() > 1:
        middle = (low + high + 1) // 2
        enough = ndtr((middle[:, None] - 0.5 - count) / spread) @ weight >= wanted
        low, high = np.where(enough | (middle == high), low, middle), np.where(enough, middle, high)
    return high
