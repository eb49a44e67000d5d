"""Birth histories: the DHS, MICS and IPUMS layouts, and the mortality indicators."""
