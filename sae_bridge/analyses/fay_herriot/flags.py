"""What a row of a Fay–Herriot table can be flagged for."""

from sae_bridge.flags import Flag

UNSAMPLED = Flag("unsampled")
ISLAND = Flag("island")
VARIANCE_FROM_SIZE = Flag("variance-from-size")
MSE_GUARDED = Flag("mse-guarded")
CLIPPED = Flag("clipped")
OUTLIER = Flag("outlier")
