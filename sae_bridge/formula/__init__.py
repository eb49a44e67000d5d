"""Model formulas, whose terms are expanded, coded and ordered as in R."""

from sae_bridge.formula.design import INTERCEPT, Coding, Formula, Variable, refuse_collinear
from sae_bridge.formula.parser import parse_formula

__all__ = ["INTERCEPT", "Coding", "Formula", "Variable", "parse_formula", "refuse_collinear"]
