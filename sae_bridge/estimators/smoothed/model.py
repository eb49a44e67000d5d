"""The smoothed method: a mixed model of the direct estimates, with its variances integrated out."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from sae_bridge.errors import InputError, counted
from sae_bridge.estimators.smoothed.posterior import Posterior
from sae_bridge.estimators.smoothed.scales import Data, Proportions
from sae_bridge.mixed.effects import Effect, Leroux, Standardised, Structure, indicators, shared_borders
from sae_bridge.mixed.gaussian import Gaussian, Layout
from sae_bridge.mixed.laplace import laplace
from sae_bridge.mixed.outliers import outliers
from sae_bridge.mixed.posterior import integrate
from sae_bridge.mixed.quadrature import Axis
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


def smooth(
    data: Data,
    region: Ints,
    *,
    covariates: Floats | None = None,
    neighbours: sparse.sparray | None = None,
) -> Posterior:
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
    membership = _membership(region)
    terms = partial(_terms, data, standardised, membership)
    effects, axes = terms(None)
    layouts = [Layout(effects, occasions)]
    borders = None if neighbours is None else shared_borders(neighbours)
    if borders is not None and borders.nnz:
        effects = terms(Standardised(Leroux(borders)))[0]
        layouts += [Layout(effects, occasions, value) for value in _DEPENDENCES[1:]]
    nodes = integrate(data.likelihood, layouts, list(axes.values()), data.first_guess(), data.offset)

    # One more fit, at the variances' means, gives the correlations between areas and finds the outliers.
    weight = nodes.weight
    variances, layout = weight @ nodes.variances, layouts[np.bincount(nodes.layout, weight).argmax()]
    gaussian_at = partial(Gaussian, layout, layout.variances(variances[None]))
    central = laplace(data.likelihood, gaussian_at, weight[None] @ nodes.mode, data.offset, 1e-6)
    # An outlier stands out in one survey or in both.
    when = np.array([[1.0]] if occasions == 1 else [[1.0, 1], [0, 1], [1, 0]])
    tails = outliers(
        data.likelihood, central, _OUTLIER_SD**2 * when[:, :, None] * when[:, None], OUTLIER_SHARES
    )

    held = weight > 1e-6
    ordinary = np.outer(weight[held] / weight[held].sum(), 1 - tails.probability.sum(axis=0))
    shared, variance = NormalMixture(weight, nodes.shared_mean, np.sqrt(nodes.shared_variance)).moments()
    estimates = data.unit * np.column_stack([shared, np.sqrt(variance)])
    spreads = dict(zip(axes, np.sqrt(variances).tolist(), strict=True))
    others = {f"sd({name})": (data.unit * spread, np.nan) for name, spread in spreads.items()}
    if occasions == 2:
        change, se = estimates[1 + len(units)]
        others = {"newer survey": (change + data.unit * (data.offset[-1] - data.offset[0]), se)} | others
    if len(layouts) > 1:
        others["spatial dependence"] = (weight @ np.take(_DEPENDENCES, nodes.layout), np.nan)
    notes = _notes(data, len(units), membership, spreads)
    if borders is not None and not borders.nnz:
        notes.append("No area has a neighbour, so the area effects are independent.")
    return Posterior(
        data=data,
        region=region,
        weight=np.vstack([ordinary, tails.probability]),
        mean=np.vstack([nodes.mean[held].reshape(-1, *shape), tails.mean]),
        covariance=np.vstack([nodes.covariance[held], tails.covariance]),
        central=central,
        variances=dict(zip(axes, variances.tolist(), strict=True)),
        coefficients=estimates[1 : 1 + len(units)] / units[:, None],
        terms=others | {"share of outliers": (tails.share, np.nan)},
        notes=tuple(notes),
        added_sd=np.zeros(shape),
    )


def _terms(
    data: Data, covariates: Floats, membership: Floats, structure: Structure | None
) -> tuple[list[Effect], dict[str, Axis]]:
    """The model's effects, and an axis of the grid for each whose variance is unknown."""
    (occasions, areas), regions = data.sampled.shape, membership.shape[1]
    area = np.tile(np.arange(areas), occasions)
    sign = np.repeat([-0.5, 0.5], areas)
    effects = [
        Effect("intercept", indicators(0 * area, 1), sd=_INTERCEPT_SD),
        Effect("covariates", sparse.csr_array(covariates[area]), sd=_COEFFICIENT_SD),
    ]
    axes = {}
    # Few areas leave the variances vague and entangled, and get a finer grid.
    extra = 2 if areas <= 30 or areas < 4 * regions else 0

    def add_level(effect: Effect, log_prior: Callable[[Floats], Floats]) -> None:
        effects.append(effect)
        axes[effect.name] = Axis(
            1 / (4 + data.information / effect.size), 4 + 2 * extra, log_prior, LARGEST_SD
        )

    def add_change(effect: Effect, typical_sd: float, nodes: int) -> None:
        effects.append(effect)
        noise = 4 / (4 + data.information / effect.size)
        axes[effect.name] = Axis(noise, nodes + extra, lambda sd: -sd / typical_sd, LARGEST_SD)

    add_level(Effect("area", indicators(area, areas), structure), np.zeros_like)
    if occasions == 2:
        effects.append(Effect("newer survey", indicators(0 * area, 1, sign), sd=_CHANGE_SD))
        add_change(Effect("change", indicators(area, areas, sign)), _TYPICAL_CHANGE_SD, 2)
    if regions:
        region = membership.argmax(axis=1)[area]
        # np.log of the SD is a density that is flat on the variance.
        add_level(Effect("region", indicators(region, regions)), np.log)
        if occasions == 2:
            add_change(
                Effect("region change", indicators(region, regions, sign)), _TYPICAL_REGION_CHANGE_SD, 3
            )
    return effects, axes


def _standardised(covariates: Floats) -> tuple[Floats, Floats]:
    """Columns with mean 0 and SD 1 over the areas, and the SDs that they had."""
    values = np.asarray(covariates, dtype=float)
    if not np.isfinite(values).all() or (np.ptp(values, axis=0) == 0).any():
        raise InputError("Each covariate needs a finite value in every area, and must differ between areas.")
    return (values - values.mean(axis=0)) / values.std(axis=0), values.std(axis=0)


def _membership(region: Ints) -> Floats:
    """[area, region]. One region is only the intercept again, and regions of one area are only the areas."""
    codes = np.unique(region)
    if len(codes) in (1, len(region)):
        codes = codes[:0]
    return np.equal.outer(region, codes).astype(float)


def _notes(data: Data, covariates: int, membership: Floats, spreads: dict[str, float]) -> list[str]:
    sampled = data.sampled.any(axis=0)
    counts = {"area": int(sampled.sum()), "region": int(membership[sampled].any(axis=0).sum())}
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
