"""Follow-up as arrays, and the merging of equal rows that makes large fits quick."""

from dataclasses import dataclass, fields, replace

import numpy as np

from sae_bridge.numeric.grouped import number_patterns

_SAMPLE = 20_000


@dataclass(frozen=True, eq=False)
class Spells:
    """Rows of follow-up. A row stands for `count` people, whose weights sum to `weight`.

    `time` is the recorded time, which Cox's model uses. The parametric models use `lower` and `upper`:
    equal for an exact death, [lower, upper) for a death in an interval, and upper = ∞ for a survivor.
    `baseline` numbers the groups that have their own Cox baseline. An `entry` of 0 is from birth.
    """

    x: np.ndarray
    entry: np.ndarray
    time: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    baseline: np.ndarray
    weight: np.ndarray
    count: np.ndarray

    def __len__(self) -> int:
        return len(self.time)

    @property
    def event(self) -> np.ndarray:
        return np.isfinite(self.upper)

    @property
    def in_interval(self) -> np.ndarray:
        """The deaths that are known only to an interval."""
        return self.event & (self.upper > self.lower)

    def take(self, rows: np.ndarray) -> "Spells":
        return Spells(*(getattr(self, field.name)[rows] for field in fields(self)))

    def worth_merging(self) -> bool:
        """Whether merging would about halve the rows, judged by the repeats in a sample of a large table."""
        if len(self) < 5 * _SAMPLE:
            return True
        sample = self.take(np.random.default_rng(0).choice(len(self), _SAMPLE, replace=False))
        # Among K equally common patterns, a sample of m has about m²/2K repeats.
        return _SAMPLE - len(sample.merged()[0]) >= _SAMPLE**2 / (2 * len(self))

    def merged(self) -> tuple["Spells", np.ndarray]:
        """One row for each set of equal rows, and the row that each of ours went to."""
        into = number_patterns([*self.x.T, self.entry, self.time, self.lower, self.upper, self.baseline])
        one_of_each = np.empty(into.max() + 1, dtype=np.intp)
        one_of_each[into] = np.arange(len(self))
        weight, count = np.bincount(into, self.weight), np.bincount(into, self.count).astype(np.intp)
        return replace(self.take(one_of_each), weight=weight, count=count), into
