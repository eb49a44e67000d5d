"""Running sums over draws, whose size does not depend on the number of draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sae_bridge.numeric.arrays import Floats, Ints

# Consecutive draws are summed in this many groups, for the jackknife of Monte Carlo errors.
GROUPS = 25
# The sums of `Tally.sums`. An error is the estimate less the truth, or less 0 where there is none.
SUMS = ("count", "estimate", "error", "square", "fourth", "intervals", "covered", "width")
# A census differs from its own truth by rounding alone.
_ROUNDING = 1e-12
_NEVER = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Tally:
    """Sums over the draws before `done`. A batch's tally has only its own groups, from `first_group` on.

    `sums` is [sum, group, size, estimator, area]. `sampled` is [size, newer | pooled | empty, area].
    `failed` counts draws by [size, estimator], and `first_failed` is the earliest of them. `messages` has
    that draw's error, and `kept` the values of the user's functions; a checkpoint leaves out both. The
    estimators that are `behind` are being made again after a resume, and have only the draws before `redone`.
    """

    done: int
    first_group: int
    sums: Floats
    sampled: Floats
    failed: Ints
    first_failed: Ints
    messages: dict[tuple[int, int], str] = field(default_factory=dict)
    kept: tuple[tuple[range, Floats], ...] = ()
    behind: tuple[int, ...] = ()
    redone: int = 0

    @classmethod
    def empty(cls, draws: int, sizes: int, estimators: int, areas: int) -> Self:
        sums = np.zeros((len(SUMS), min(draws, GROUPS), sizes, estimators, areas))
        failed = np.zeros((sizes, estimators), np.int64)
        return cls(0, 0, sums, np.zeros((sizes, 3, areas)), failed, failed + _NEVER)

    @classmethod
    def of(
        cls,
        draws: range,
        all_draws: int,
        truth: Floats,
        values: Floats,
        sampled: Floats,
        failures: Mapping[tuple[int, int], str],
    ) -> Self:
        """From a batch at one sample size, in the shapes of `DrawnEstimates`."""
        group = np.array(draws, np.int64) * min(all_draws, GROUPS) // all_draws
        starts = np.flatnonzero(np.diff(group, prepend=-1))
        sums = np.stack([np.add.reduceat(term, starts, dtype=float) for term in _terms(truth, *values)])
        failed = np.zeros(values.shape[2], np.int64)
        first = failed + _NEVER
        messages = {}
        for (row, estimator), message in sorted(failures.items(), reverse=True):
            failed[estimator] += 1
            first[estimator], messages[0, estimator] = draws[row], message
        sizes = np.vstack([sampled.sum(axis=1), (sampled[0] == 0).sum(axis=0)])
        return cls(
            draws.stop, int(group[0]), sums[:, :, None], sizes[None], failed[None], first[None], messages
        )

    @classmethod
    def side_by_side(cls, tallies: Sequence[Self]) -> Self:
        """The same draws at several sample sizes."""
        axes = {"sums": 2, "sampled": 0, "failed": 0, "first_failed": 0}
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(t, name) for t in tallies], axis) for name, axis in axes.items()
        }
        messages = {(size, e): text for size, t in enumerate(tallies) for (_, e), text in t.messages.items()}
        return cls(tallies[0].done, tallies[0].first_group, **joined, messages=messages)

    def without(self, places: Sequence[int]) -> Self:
        """With the draws of these estimators still to be made again."""
        sums, failed, first = self.sums.copy(), self.failed.copy(), self.first_failed.copy()
        sums[..., places, :], failed[:, places], first[:, places] = 0, 0, _NEVER
        return replace(self, sums=sums, failed=failed, first_failed=first, behind=tuple(places), redone=0)

    def plus(self, batch: Self) -> Self:
        """A new tally, so that an interruption can never leave a batch half counted.

        While some estimators are behind, a batch holds those alone.
        """
        places: Any = list(self.behind) or slice(None)
        sums, failed, first = self.sums.copy(), self.failed.copy(), self.first_failed.copy()
        sums[:, batch.first_group : batch.first_group + batch.sums.shape[1], :, places] += batch.sums
        failed[:, places] += batch.failed
        first[:, places] = np.minimum(first[:, places], batch.first_failed)
        tally = replace(self, sums=sums, failed=failed, first_failed=first)
        if self.behind:
            return replace(tally, redone=batch.done, behind=self.behind if batch.done < self.done else ())
        return replace(
            tally,
            done=batch.done,
            sampled=self.sampled + batch.sampled,
            kept=self.kept + batch.kept,
            messages=self.messages
            | {key: text for key, text in batch.messages.items() if not self.failed[key]},
        )


def _terms(truth: Floats, estimate: Floats, lower: Floats, upper: Floats) -> tuple[np.ndarray, ...]:
    """What each draw adds to each of SUMS."""
    found = np.isfinite(estimate)
    estimate = np.where(found, estimate, 0.0)
    error = estimate - np.nan_to_num(truth)
    rounding = _ROUNDING * np.fmax(np.abs(truth), 1)
    error[~found | (np.abs(error) < rounding)] = 0
    square = error * error
    limited = found & ~np.isnan(lower) & ~np.isnan(upper)
    covered = limited & (lower <= truth + rounding) & (truth - rounding <= upper)
    width = np.subtract(upper, lower, out=np.zeros(error.shape), where=limited & (upper > lower))
    return found, estimate, error, square, square * square, limited, covered, width
