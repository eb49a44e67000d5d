"""Area names, boundaries, neighbours and GPS points."""
