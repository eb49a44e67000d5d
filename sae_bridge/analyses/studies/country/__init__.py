"""The simulated country."""
