"""Any result, recomputed in R. The only code that touches rpy2."""
