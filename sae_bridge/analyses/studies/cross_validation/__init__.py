"""Cross-validation on held-out clusters."""
