"""Paths over alpha for the L0, lasso, MCP and SCAD penalties."""
