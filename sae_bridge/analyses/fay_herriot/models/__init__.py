"""The area-level models: arrays in standard units in, arrays out."""
