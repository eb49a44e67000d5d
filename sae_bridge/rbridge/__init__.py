"""Any result, recomputed in R. The only code that touches rpy2."""

from sae_bridge.rbridge.agreement import CrossCheck
from sae_bridge.rbridge.bridge import cross_check, export_to_r

__all__ = ["CrossCheck", "cross_check", "export_to_r"]
