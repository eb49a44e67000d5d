"""Sparse Cholesky factors: one symbolic analysis, then determinants, solves, draws and selected inverses."""
