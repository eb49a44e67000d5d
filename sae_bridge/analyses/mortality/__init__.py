"""Child mortality from birth histories: reading them, rates by area, and the trend."""
