"""The terms of a mixed model. A model is a list of effects, and its linear predictor is their sum.

An effect is Z·u, with u ~ N(0, σ²·Q⁻¹). Its design Z takes levels to rows, and its structure gives the
precision Q at a correlation ρ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.special import log_ndtr

from sae_bridge.mixed.cholesky.pattern import Pattern
from sae_bridge.numeric.arrays import Floats, Ints

# A parameter's prior, as the parameter's value at each standard normal score: its quantile at Φ(score).
Prior = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Exponential:
    """The prior of log σ, where σ is exponential with this `mean`, and is cut off at `largest`."""

    mean: float
    largest: float = np.inf

    def __call__(self, score: Floats) -> Floats:
        return np.log(-self.mean * np.logaddexp(log_ndtr(-score), log_ndtr(score) - self.largest / self.mean))


@dataclass(frozen=True)
class Flat:
    """The prior of log σ, where σ to this `power` is uniform, and σ is at most `largest`."""

    power: int
    largest: float

    def __call__(self, score: Floats) -> Floats:
        return np.log(self.largest) + log_ndtr(score) / self.power


@dataclass(frozen=True)
class LogitNormal:
    """The prior of the logit of ρ."""

    mean: float
    sd: float

    def __call__(self, score: Floats) -> Floats:
        return self.mean + self.sd * score


class Structure(Protocol):
    def precision(self, rho: float) -> sparse.csr_array: ...


@dataclass(frozen=True, eq=False)
class Effect:
    """`design` is [row, level]. With no `structure` the levels are independent.

    `sd` is σ where that is known, as for a fixed term with a normal prior. A posterior otherwise needs σ's
    `prior`, and `rho_prior` for a set of AR(1) series. `groups` labels the levels that the sparse factor
    keeps together, such as an area's years. An effect without them must have few levels, unless it is a
    `leaf`: one of independent levels, none of which shares a row or an earlier leaf's level with another.
    """

    name: str
    design: sparse.csr_array
    structure: Structure | None = None
    sd: float | None = None
    prior: Prior | None = None
    rho_prior: Prior | None = None
    groups: Ints | None = None
    leaf: bool = False

    @property
    def size(self) -> int:
        return int(self.design.shape[1])

    def precision(self, rho: float = 0.0) -> sparse.csr_array:
        return (self.structure or IID(self.size)).precision(rho)


def indicators(level: Ints, size: int, times: Floats | float = 1.0) -> sparse.csr_array:
    """The design that gives each row its level's value, `times` a covariate for a random slope."""
    return sparse.csr_array(
        (np.ones(len(level)) * times, level, np.arange(len(level) + 1)), (len(level), size)
    )


@dataclass(frozen=True)
class IID:
    size: int

    def precision(self, rho: float = 0.0) -> sparse.csr_array:
        return sparse.eye_array(self.size, format="csr")


@dataclass(frozen=True, eq=False)
class SAR:
    """The simultaneous autoregression u = ρWu + ε, so Q = (I − ρW)ᵀ(I − ρW)."""

    weights: sparse.csr_array

    @cached_property
    def parts(self) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
        """Q's coefficients of 1, ρ and ρ²."""
        w = self.weights
        return IID(w.shape[0]).precision(), -sparse.csr_array(w + w.T), sparse.csr_array(w.T @ w)

    def precision(self, rho: float) -> sparse.csr_array:
        return self.parts[0] + rho * (self.parts[1] + rho * self.parts[2])

    def slope(self, rho: float) -> sparse.csr_array:
        """∂Q/∂ρ."""
        return self.parts[1] + 2 * rho * self.parts[2]


class Leroux:
    """Q = (1 − λ)·I + λ·(D − W) at a given `dependence` λ. W is `shared_borders`, and D holds its row sums.

    It is rescaled so that σ² means the same at every λ. All levels, islands too, get one variance, such that
    half the squared difference of two averages 1.
    """

    def __init__(self, borders: sparse.csr_array, dependence: float) -> None:
        size = borders.shape[0]
        raw = (1 - dependence) * IID(size).precision() + dependence * laplacian(borders)
        pattern = Pattern(raw)
        factor = pattern.factor(pattern.values(raw))
        sd = np.sqrt(factor.inverse_diagonal())
        correlation = (factor.solve(1 / sd) @ (1 / sd) - size) / (size * (size - 1))
        scale = sd * np.sqrt(1 - correlation)
        self._matrix = sparse.csr_array(sparse.diags_array(scale) @ raw @ sparse.diags_array(scale))
        self.log_determinant = factor.log_determinant + 2 * np.log(scale).sum()

    def precision(self, rho: float = 0.0) -> sparse.csr_array:
        return self._matrix


def shared_borders(neighbours: sparse.sparray) -> sparse.csr_array:
    """One where either of two different areas names the other."""
    named = abs(sparse.csr_array(neighbours, dtype=float))
    one_way = sparse.csr_array(sparse.triu(named + named.T, k=1) > 0, dtype=float)
    return one_way + one_way.T


@dataclass(frozen=True, eq=False)
class AR1:
    """A stationary first-order autoregression of variance 1, seen at rising whole `steps`."""

    steps: Ints

    def correlation(self, rho: float) -> Floats:
        return rho ** np.abs(self.steps[:, None] - self.steps)

    def precision(self, rho: float) -> sparse.csr_array:
        kept = float(rho) ** np.diff(self.steps)
        scale = 1 / np.sqrt(1 - kept**2)
        innovations = sparse.diags_array([np.append(1, scale), -kept * scale], offsets=[0, -1])
        return sparse.csr_array(innovations.T @ innovations)


@dataclass(frozen=True)
class Product:
    """An interaction, such as areas by years. The levels of `inner` lie together, and ρ goes to both."""

    outer: Structure
    inner: Structure

    def precision(self, rho: float) -> sparse.csr_array:
        return sparse.kron(self.outer.precision(rho), self.inner.precision(rho), format="csr")
