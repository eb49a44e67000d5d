"""The old interface of `tables`."""

from sae_bridge.analyses.survival.inference.tables import nested_tests, refit

__all__ = ["nested_tests", "refit"]
