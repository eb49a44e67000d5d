"""The old interface of `effective_size`."""

from sae_bridge.estimators.effective_size import MeanScale, Proportion

__all__ = ["Proportion", "Scale"]
Scale = MeanScale
