"""The old interface of `moments`."""

from sae_bridge.estimators.moments import Moments

__all__ = ["Moments"]
