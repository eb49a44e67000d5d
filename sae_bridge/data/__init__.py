"""Any file to a table; birth records; maps, names and neighbours."""

from sae_bridge.data.birth_files import read_births
from sae_bridge.data.births import Births
from sae_bridge.data.boundaries import read_boundaries
from sae_bridge.data.tables import read_table

__all__ = ["Births", "read_births", "read_boundaries", "read_table"]
