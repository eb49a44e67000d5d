"""Any indicator from survey records."""
