"""The old interface of `tables`."""

from sae_bridge.analyses.survival.inference.tables import (
    alone_and_joint,
    parameter_table,
    ratio_table,
    term_tests,
)

__all__ = ["alone_and_joint", "parameter_table", "ratio_table", "term_tests"]
