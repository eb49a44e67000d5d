"""The sampled rows and the areas as plain arrays: what the estimators start from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from sae_bridge.numeric.arrays import Bools, Floats, Ints
from sae_bridge.survey.design import Calibrated
from sae_bridge.survey.replication import Replicates


@dataclass(frozen=True)
class StackedSample:
    """One or many draws of one or two surveys, a row to a person. The older survey's rows come first.

    `cluster` and `stratum` are equal across surveys only where they are the same unit, and `person`
    only where it is the same person. Without `cluster`, each row is its own. `designed` is false
    in a survey with no weights, clusters or strata. `variables` are those that the measure reads.
    Where the older survey alters the newer one's design, `own_cluster` and `own_stratum` keep the latter.
    A row that is not `placed` has no area, and counts in the whole sample alone. `group` is −1 for none.
    `units` and `shares` are [row, stage], where several stages have a finite-population correction.
    """

    variables: Mapping[str, np.ndarray]
    weight: Floats
    area: Ints
    stratum: Ints
    designed: Bools
    draw: Ints
    cluster: Ints | None = None
    person: Ints | None = None
    auxiliary: Floats | None = None
    post_stratum: Ints | None = None
    own_cluster: Ints | None = None
    own_stratum: Ints | None = None
    placed: Bools | None = None
    group: Ints | None = None
    fpc: Floats | None = None
    units: Ints | None = None
    shares: Floats | None = None
    replicates: Replicates | None = None
    calibrated: Calibrated | None = None
    older: int = 0
    draws: int = 1

    def take(self, rows: Ints, draw: Ints | None = None, draws: int | None = None) -> Self:
        """These rows, the older survey's first. With `draw`, row i goes to that draw, of `draws`."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        taken: dict[str, Any] = {name: v[rows] for name, v in values.items() if isinstance(v, np.ndarray)}
        taken["variables"] = {name: v[rows] for name, v in self.variables.items()}
        taken |= {name: v.take(rows) for name, v in values.items() if isinstance(v, Replicates | Calibrated)}
        if draw is not None:
            taken |= {"draw": draw, "draws": draws}
        return replace(self, older=int(np.count_nonzero(rows < self.older)), **taken)

    @property
    def spans(self) -> list[slice]:
        """The rows of each survey."""
        return [slice(0, self.older), slice(self.older, None)][not self.older :]

    def newer_alone(self) -> Self:
        """The newer survey under its own design."""
        assert self.own_stratum is not None
        own = replace(self, cluster=self.own_cluster, stratum=self.own_stratum, person=None, own_stratum=None)
        return own.take(np.arange(self.older, len(self.draw)))


@dataclass(frozen=True)
class KnownAreas:
    """What is known of the areas apart from the sample.

    `population` has an entry for each survey: N by area, or one N for all.
    `post_totals` has the known total of each post-stratum; the surveys' post-strata are distinct.
    `sizes` add areas up, and `class_sizes` splits them by the variable "class". `benchmark` is an
    outside value for the whole, or one for each region.
    """

    region: Ints
    auxiliary_mean: Floats | None = None
    predictor_means: Floats | None = None
    population: tuple[Floats | float, ...] | None = None
    post_totals: Floats | None = None
    covariates: Floats | None = None
    neighbours: Any = None
    sizes: Floats | None = None
    class_sizes: Floats | None = None
    benchmark: Floats | float = np.nan
    names: Sequence[str] = ()
    covariate_names: Sequence[str] = ()

    @property
    def areas(self) -> int:
        return len(self.region)

    @property
    def regions(self) -> int:
        return int(self.region.max()) + 1
