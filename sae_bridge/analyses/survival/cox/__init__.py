"""Cox's model: risk sets, the partial likelihood, frailty and the tests of proportional hazards."""
