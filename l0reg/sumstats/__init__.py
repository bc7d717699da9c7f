"""Fits from the z-scores and correlations of genetic variants."""

from l0reg.sumstats.calls import l0sumstats, ld_check

__all__ = ["l0sumstats", "ld_check"]
