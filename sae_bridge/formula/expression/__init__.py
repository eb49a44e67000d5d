"""Arithmetic and conditions on columns, as R writes them. Text is parsed to a tree, and never run."""

from sae_bridge.formula.expression.columns import categories, is_missing, label, numbers
from sae_bridge.formula.expression.parser import parse_expression
from sae_bridge.formula.expression.tree import Expression

__all__ = ["Expression", "categories", "is_missing", "label", "numbers", "parse_expression"]
