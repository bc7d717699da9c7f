"""The kinds of response, by name."""

from l0reg.families.base import Family
from l0reg.families.registry import resolve_family, restore_family

__all__ = ["Family", "resolve_family", "restore_family"]
