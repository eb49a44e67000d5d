"""The smoothed model worked out slowly from its definition, in two ways, with none of the package's code."""

from itertools import product

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr, ndtri, softmax
from scipy.stats import qmc

PRIOR_MEAN = logit(0.05)


def area_covariances(areas, neighbours):
    if neighbours is None:
        return [np.eye(areas)]
    links = neighbours.toarray()
    covariances = []
    for dependence in (0, 0.5, 0.8, 0.95):
        raw = np.linalg.inv((1 - dependence) * np.eye(areas) + dependence * (np.diag(links.sum(1)) - links))
        correlation = raw / np.sqrt(np.outer(np.diag(raw), np.diag(raw)))
        covariances.append(correlation / (1 - correlation[~np.eye(areas, dtype=bool)].mean()))
    return covariances


def fixed_and_regions(region, covariates):
    z = (
        np.empty((len(region), 0))
        if covariates is None
        else (covariates - covariates.mean(0)) / covariates.std(0)
    )
    regions = np.eye(region.max() + 1)[region] * (region.max() > 0)
    return np.column_stack([np.full(len(region), 3.0), z]), regions


def exact_draws(deaths, size, region, covariates=None, neighbours=None, power=19, narrow=0.35):
    """Weights and the rates [occasion, point, area] at 2**power Sobol points of the prior. No approximation.

    The intercept is drawn from a `narrow` share of its prior SD, which the weights undo.
    """
    areas = len(region)
    fixed, regions = fixed_and_regions(region, covariates)
    widths = [6, 1, fixed.shape[1], regions.shape[1], regions.shape[1], areas, areas, areas, areas]
    points = qmc.Sobol(sum(widths), seed=1).random_base2(power).clip(1e-12, 1 - 1e-12)
    hyper, *rest = np.split(points, np.cumsum(widths)[:-1], axis=1)
    delta, beta, r, d, u, c, outlying = map(ndtri, rest[:-1])
    undo = beta[:, 0] ** 2 * (1 - narrow**2) / 2
    beta[:, 0] *= narrow
    roots = np.linalg.cholesky(area_covariances(areas, neighbours))
    for index, root in enumerate(roots):
        chosen = (hyper[:, 3] * len(roots)).astype(int) == index
        u[chosen] = u[chosen] @ root.T
    level = PRIOR_MEAN + beta @ fixed.T + np.sqrt(hyper[:, :1]) * r @ regions.T + hyper[:, 1:2] * u
    change = delta - 0.1 * np.log1p(hyper[:, 2:3] * np.expm1(-10)) * c
    change -= 0.2 * np.log1p(hyper[:, 4:5] * np.expm1(-5)) * d @ regions.T
    logits = [level - change / 2, level + change / 2] if len(size) == 2 else [level]
    share = np.select([hyper[:, 5:] < 0.02, hyper[:, 5:] < 0.51], [1e-99, 0.05], 0.15)
    # Thirds of the outliers stand out in the older survey, in both, and in the newer.
    spans = [(0, 2 / 3), (1 / 3, 1)] if len(size) == 2 else [(0, 1)]
    for t, (low, high) in enumerate(spans):
        logits[t] = logits[t] + 0.8 * outlying * ((low * share < rest[-1]) & (rest[-1] < high * share))
    likelihood = sum(
        eta @ y - np.log1p(np.exp(eta)) @ n for eta, y, n in zip(logits, deaths, size, strict=True)
    )
    weight = softmax(likelihood + undo)
    return weight[weight > 1e-10], expit(np.array(logits)[:, weight > 1e-10])


def exact_summary(weight, rates):
    estimate = weight @ rates
    limits = np.quantile(rates, [0.025, 0.975], axis=0, weights=weight, method="inverted_cdf")
    return estimate, np.sqrt(weight @ (rates - estimate) ** 2), *limits


def dense_summary(deaths, size, region, covariates=None, neighbours=None, nodes=(10, 10, 6, 6), ranges=None):
    """The documented approximation without outliers, in full matrices, by Gauss-Legendre on the SDs."""
    occasions, areas = size.shape
    fixed, regions = fixed_and_regions(region, covariates)
    signs = np.array([-0.5, 0.5] if occasions == 2 else [0.0])
    y, n = deaths.ravel(), size.ravel()
    priors = [np.log, np.zeros_like, lambda sd: -10 * sd, lambda sd: -5 * sd]
    used = [region.max() > 0, True, occasions == 2, occasions == 2 and region.max() > 0]
    axes = []
    for count, (low, high), prior, use in zip(nodes, ranges or [(0, 1)] * 4, priors, used, strict=True):
        unit, unit_weight = np.polynomial.legendre.leggauss(count)
        sd = low + (high - low) * (unit + 1) / 2
        axes.append(np.column_stack([sd**2, np.log(unit_weight) + prior(sd)]) if use else [(0, 0)])
    grid = np.array(list(product(*axes)))
    level, change, together = np.ones((occasions, occasions)), np.outer(signs, signs), regions @ regions.T
    known = np.kron(level, fixed @ fixed.T) + np.kron(change, np.ones((areas, areas)))
    shapes = [
        [
            np.kron(level, together),
            np.kron(level, own),
            np.kron(change, np.eye(areas)),
            np.kron(change, together),
        ]
        for own in area_covariances(areas, neighbours)
    ]
    prior = known + np.vstack([np.tensordot(grid[:, :, 0], each, 1) for each in shapes])
    eta, step = np.tile(logit((y + 0.5) / (n + 5)), (len(prior), 1)), 1
    while np.abs(step).max() > 1e-5:
        p = expit(eta)
        w = n * p * (1 - p)
        system = np.eye(len(y)) + prior * w[:, None]
        score = prior @ (y - n * p + w * (eta - PRIOR_MEAN))[:, :, None]
        step = PRIOR_MEAN + np.linalg.solve(system, score)[:, :, 0] - eta
        eta = eta + step.clip(-1, 1)
    posterior = np.linalg.solve(system, prior)
    variances = posterior.diagonal(axis1=1, axis2=2)
    masses = eta @ y - np.logaddexp(0, eta) @ n - ((eta - PRIOR_MEAN) * (y - n * expit(eta))).sum(axis=1) / 2
    masses += np.tile(grid[:, :, 1].sum(axis=1), len(shapes)) - np.linalg.slogdet(system)[1] / 2
    means = eta - (posterior @ (w * (1 - 2 * p) * variances)[:, :, None])[:, :, 0] / 2
    means, variances = means[:, -areas:], variances[:, -areas:]

    weight, mean, sd = softmax(masses), np.array(means), np.sqrt(variances)
    z = np.linspace(-8, 8, 33)
    rates = expit(mean + sd * z[:, None, None])
    first, second = (softmax(-(z**2) / 2) @ (weight @ rates**k) for k in (1, 2))

    def limit(area, probability):
        return expit(
            brentq(lambda x: weight @ ndtr((x - mean[:, area]) / sd[:, area]) - probability, -30, 30)
        )

    limits = [np.array([limit(area, probability) for area in range(areas)]) for probability in (0.025, 0.975)]
    return first, np.sqrt(second - first**2), *limits
