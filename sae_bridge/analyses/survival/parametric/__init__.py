"""The parametric models: their distributions, and one likelihood for all of them."""
