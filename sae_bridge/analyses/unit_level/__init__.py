"""The unit-level model of Battese, Harter and Fuller (1988), and its empirical best predictors."""
