"""Estimators pickled by version 0.1 name their options by this path."""

from l0reg.options.penalised import AG, CD, L0, MCP, NSPG, SCAD, Lasso

__all__ = ["AG", "CD", "L0", "MCP", "NSPG", "SCAD", "Lasso"]
