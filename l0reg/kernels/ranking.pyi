"""Has no Python interface: see ranking.pxd."""
