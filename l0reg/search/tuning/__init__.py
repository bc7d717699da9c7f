"""Choosing one model of a path."""
