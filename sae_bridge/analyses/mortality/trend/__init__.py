"""Child mortality by area and calendar year, from any number of surveys."""
