"""The smoothed method: a mixed model of the direct estimates, with its variances integrated out."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, softmax

from sae_bridge.errors import InputError, counted
from sae_bridge.estimators.smoothed.posterior import AreaPosterior
from sae_bridge.estimators.smoothed.scales import Data, Proportions
from sae_bridge.mixed.effects import Effect, Exponential, Flat, Leroux, indicators, shared_borders
from sae_bridge.mixed.laplace import laplace
from sae_bridge.mixed.posterior import fit
from sae_bridge.mixed.posterior_mode import Fit
from sae_bridge.numeric.arrays import Floats, Ints
from sae_bridge.numeric.mixtures import NormalMixture

# All SDs here are on the model's scale: logits, or a mean's `unit`.
LARGEST_SD = 1.0
_DEPENDENCES = (0.0, 0.5, 0.8, 0.95)
# A covariate's prior SD is for one SD of the covariate.
_CHANGE_SD, _INTERCEPT_SD, _COEFFICIENT_SD = 1.0, 3.0, 1.0
# Means of exponential priors: one chance in twenty that the SD is above three times this.
_TYPICAL_CHANGE_SD, _TYPICAL_REGION_CHANGE_SD = 0.1, 0.2
_OUTLIER_SD = 0.8
# The prior probability of each share of areas that are outliers.
OUTLIER_SHARES = {0.0: 0.02, 0.05: 0.49, 0.15: 0.49}
_FEW_CASES = 10
# Up to this many effects of regions are quicker to solve for as a dense block.
_MOST_DENSE = 40


def smooth(
    data: Data,
    region: Ints,
    *,
    covariates: Floats | None = None,
    neighbours: sparse.sparray | None = None,
) -> AreaPosterior:
    """Each area's value on each occasion.

    `region` has integer codes, `covariates` is [area, p] with no intercept, and `neighbours` is an adjacency
    matrix in which any entry but 0 links two areas both ways.
    """
    occasions, areas = shape = data.sampled.shape
    if occasions > 2:
        raise InputError("The smoothed method takes one survey or two.")
    if not data.sampled[-1].any():
        raise InputError(
            "No area has a direct estimate with a variance in the newest survey, so there is nothing to "
            "smooth. For mortality, choose a younger age or a longer period."
        )
    standardised, units = _standardised(np.empty((areas, 0)) if covariates is None else covariates)
    borders = None if neighbours is None else shared_borders(neighbours)
    linked = borders if borders is not None and borders.nnz else None
    place = _places(data, region, standardised, linked)
    order = np.argsort(place)
    structures: list[Leroux | None] = [None]
    if linked is not None:
        structures += [Leroux(linked[order][:, order], value) for value in _DEPENDENCES[1:]]
    alternatives = [_effects(occasions, place, region, standardised, structure) for structure in structures]
    posterior = fit(data.likelihood, *alternatives, start=data.first_guess(), offset=data.offset)

    weight, mode, model = posterior.weight, posterior.mode, posterior.mode.model
    # The exact moments of the rows, of each area's sum of rows, and of the fixed terms.
    sums = model.design[:areas] + model.design[-areas:]
    fixed = np.r_[model.levels["covariates"], model.levels.get("newer survey", slice(0))]
    watched = sparse.vstack([model.design, sums, indicators(fixed, model.pattern.size)], format="csr")
    mean, variance = posterior.moments(watched)
    rows, first_fixed = occasions * areas, (occasions + 1) * areas

    # One more fit, at the variances' means, finds the outliers.
    spreads = np.sqrt(weight @ np.exp(2 * posterior.theta))
    central = Fit(model, data.likelihood, np.log(spreads), mode.predictor_at(np.log(spreads)), 1e-6)
    at_centre = _by_area((model.products_of(watched) @ central.gaussian.covariance.T).T, *shape)[0]
    # An outlier stands out in one survey or in both.
    when = np.array([[1.0]] if occasions == 1 else [[1.0, 1], [0, 1], [1, 0]])
    tails = outliers(central, at_centre, _OUTLIER_SD**2 * when[:, :, None] * when[:, None], OUTLIER_SHARES)

    slopes, squares = NormalMixture(
        weight, mean[:, first_fixed:], np.sqrt(variance[:, first_fixed:])
    ).moments()
    estimates = data.unit * np.column_stack([slopes, np.sqrt(squares)])
    sds = {effect.name: float(sd) for effect, sd in zip(model.estimated, spreads, strict=True)}
    terms = {f"sd({name})": (data.unit * sd, np.nan) for name, sd in sorted(sds.items())}
    if occasions == 2:
        change, se = estimates[-1]
        terms = {"newer survey": (change + data.unit * (data.offset[-1] - data.offset[0]), se)} | terms
    if linked is not None:
        terms["spatial dependence"] = (weight @ np.take(_DEPENDENCES, posterior.alternative), np.nan)
    notes = _notes(data, len(units), region, sds)
    if borders is not linked:
        notes.append("No area has a neighbour, so the area effects are independent.")
    return AreaPosterior(
        data=data,
        region=region,
        weight=np.vstack([np.outer(weight, 1 - tails.probability.sum(axis=0)), tails.probability]),
        mean=np.vstack([(mean[:, :rows] + data.offset).reshape(-1, *shape).mT, tails.mean]),
        covariance=np.vstack([_by_area(variance, *shape), tails.covariance]),
        outlier_kinds=len(when),
        place=place,
        effects=posterior,
        central=central,
        dependence=_DEPENDENCES[posterior.modes.index(mode)],
        coefficients=estimates[: len(units)] / units[:, None],
        terms=terms | {"share of outliers": (tails.share, np.nan)},
        notes=tuple(notes),
        added_sd=np.zeros(shape),
        benchmarked_in=np.zeros_like(region),
    )


def _effects(
    occasions: int, place: Ints, region: Ints, covariates: Floats, structure: Leroux | None
) -> list[Effect]:
    """The rows are by occasion and then area. The levels are in the order of the areas' `place`."""
    areas = len(place)
    row, sign = np.tile(np.arange(areas), occasions), np.repeat([-0.5, 0.5], areas)
    effects = [
        Effect("intercept", indicators(0 * row, 1), sd=_INTERCEPT_SD),
        Effect("covariates", sparse.csr_array(covariates[row]), sd=_COEFFICIENT_SD),
    ]
    if occasions == 2:
        prior = Exponential(_TYPICAL_CHANGE_SD, LARGEST_SD)
        effects.append(Effect("newer survey", indicators(0 * row, 1, sign), sd=_CHANGE_SD))
        effects.append(Effect("change", indicators(place[row], areas, sign), prior=prior, leaf=True))
    # Neighbours link the areas' levels, and through them the regions.
    apart = structure is None
    area = partial(Effect, "area", indicators(place[row], areas), structure, prior=Flat(1, LARGEST_SD))
    effects.append(area(leaf=True) if apart else area(groups=np.arange(areas)))
    _, first, code = np.unique(region[np.argsort(place)], return_index=True, return_inverse=True)
    # One region is only the intercept again, and regions of one area are only the areas.
    if 1 < (regions := len(first)) < areas:
        level = first.argsort().argsort()[code[place[row]]]
        many = occasions * regions > _MOST_DENSE
        effect = partial(
            Effect, groups=areas + np.arange(regions) if many and not apart else None, leaf=many and apart
        )
        effects.append(effect("region", indicators(level, regions), prior=Flat(2, LARGEST_SD)))
        if occasions == 2:
            prior = Exponential(_TYPICAL_REGION_CHANGE_SD, LARGEST_SD)
            effects.append(effect("region change", indicators(level, regions, sign), prior=prior))
    return effects


def _places(data: Data, region: Ints, covariates: Floats, borders: sparse.csr_array | None) -> Ints:
    """An order of the areas that their data set, so that no draw depends on their names or given order.

    Region by region, it sorts an arbitrary blend of each area's data with its region's and its neighbours'.
    """
    own = np.arcsinh(data.likelihood.derivatives(data.offset)[:2]).reshape(-1, len(region))
    key = 1 + np.sqrt(np.arange(2, 2 + len(own))) @ own + np.abs(covariates).sum(axis=1)
    code = np.unique(region, return_inverse=True)[1]
    key = key + np.arcsinh(np.bincount(code, key))[code]
    if borders is not None:
        for _ in range(3):
            key = key + np.arcsinh(borders @ key)
    return np.argsort(np.lexsort([key.round(7), np.bincount(code, key).round(5)[code]]))


def _by_area(variance: Floats, occasions: int, areas: int) -> Floats:
    """Covariances [node, area, occasion, occasion], from the variances of the rows and of their sums."""
    *own, of_sum = variance[:, : (occasions + 1) * areas].reshape(len(variance), -1, areas).swapaxes(0, 1)
    shared = (of_sum - own[0] - own[-1]) / 2
    return np.where(np.eye(occasions), np.stack(own, axis=-1)[..., None], shared[..., None, None])


def _standardised(covariates: Floats) -> tuple[Floats, Floats]:
    """Columns with mean 0 and SD 1 over the areas, and the SDs that they had."""
    values = np.asarray(covariates, dtype=float)
    if not np.isfinite(values).all() or (np.ptp(values, axis=0) == 0).any():
        raise InputError("Each covariate needs a finite value in every area, and must differ between areas.")
    return (values - values.mean(axis=0)) / values.std(axis=0), values.std(axis=0)


def _notes(data: Data, covariates: int, region: Ints, spreads: dict[str, float]) -> list[str]:
    sampled = data.sampled.any(axis=0)
    counts = {"area": int(sampled.sum()), "region": len(np.unique(region[sampled]))}
    # Up to these counts, the variance has a posterior mean only thanks to the bound.
    too_few = {"area": covariates + 3, "region": 3}
    notes = [
        f"The prior for the spread between {'regions and between ' if 'region' in spreads else ''}areas is "
        f"flat, up to an SD of {LARGEST_SD * data.unit:.3g} on the {data.name}."
    ]
    for name in ("region", "area"):
        if name in spreads and counts[name] <= too_few[name]:
            notes.append(
                f"With {counted(counts[name], f'sampled {name}')}, the spread between {name}s rests on that "
                f"bound more than on the data, as does the interval of any unsampled {name}."
            )
        elif spreads.get(name, 0) > 0.85 * LARGEST_SD:
            notes.append(
                f"The spread between {name}s is close to that bound, so the most extreme {name}s may be "
                "pulled in too far. Compare them with their direct estimates."
            )
    if isinstance(data, Proportions) and (cases := data.cases[-1, data.sampled[-1]].sum()) < _FEW_CASES:
        notes.append(
            f"The newest survey has {cases:.1f} effective {data.called} in all. With fewer than "
            f"{_FEW_CASES}, the smoothed rates lean on the prior and their limits are rough."
        )
    return notes


@dataclass(frozen=True, eq=False)
class Outliers:
    """`probability` is [kind, area], and `covariance` has two axes of occasions."""

    share: float
    probability: Floats
    mean: Floats
    covariance: Floats


class _Apart:
    """The posterior of areas that are independent, each with the `prior` covariance of its rows."""

    def __init__(self, prior: Floats, weight: Floats) -> None:
        system = np.eye(prior.shape[-1]) + prior * self._by_area(weight, prior)[:, :, None]
        self.covariance = np.linalg.solve(system, prior)
        self.by_area = np.linalg.slogdet(system)[1]
        self.logdet = self.by_area.sum(axis=1)

    @staticmethod
    def _by_area(rows: Floats, like: Floats) -> Floats:
        return rows.reshape(len(rows), like.shape[-1], -1).mT

    def solve(self, score: Floats) -> tuple[Floats, Floats]:
        rows = np.einsum("kast,kat->ksa", self.covariance, self._by_area(score, self.covariance))
        return rows.reshape(score.shape), rows[:, :0, 0]

    def variance(self) -> Floats:
        return np.einsum("kass->ksa", self.covariance).reshape(len(self.covariance), -1)


def outliers(fit: Fit, posterior: Floats, kinds: Floats, shares: dict[float, float]) -> Outliers:
    """Heavier tails by a contaminated normal (Box and Tiao 1968), for one outlying area at a time.

    What all other areas say of an area's rows is normal, so each kind of outlier is one small Laplace fit.
    The `fit` has rows by occasion and then area, and `posterior` is each area's covariance there.
    `kinds` [kind, occasion, occasion] are the equally likely covariances of an outlier's effect. `shares`
    gives the prior probability of each share of areas that are outliers. The data weigh the shares by how
    well each predicts every area from the rest.
    """
    shape, likelihood, found = posterior.shape[1::-1], fit.likelihood, fit.found
    slope, weight, bend = likelihood.derivatives(found.mode)
    # Taking an area's own rows out of the posterior leaves what the others say of it.
    others = np.linalg.solve(np.eye(shape[0]) - posterior * weight.reshape(shape).T[:, None], posterior)
    pull = slope - weight * (found.mean - found.mode) - 0.5 * bend * fit.gaussian.variance()
    centre = found.mean - np.einsum("ast,ta->sa", others, pull.reshape(shape)).ravel()

    priors = others + np.concatenate([0 * kinds[:1], kinds])[:, None]
    apart = laplace(likelihood, partial(_Apart, priors), found.mode.repeat(len(priors), 0), centre, 1e-5)
    evidence = apart.by_row.reshape(-1, *shape).sum(axis=1) - 0.5 * apart.gaussian.by_area
    share = np.array(list(shares))
    with np.errstate(divide="ignore"):
        log_prior = np.log(np.column_stack([1 - share, *[share / len(kinds)] * len(kinds)]))
    joint = log_prior[:, :, None] + evidence
    chance = softmax(np.log(list(shares.values())) + logsumexp(joint, axis=1).sum(axis=1))
    return Outliers(
        float(chance @ share),
        np.tensordot(chance, softmax(joint, axis=1), 1)[1:],
        apart.mean[1:].reshape(-1, *shape).mT,
        apart.gaussian.covariance[1:],
    )
