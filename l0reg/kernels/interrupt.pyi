"""Has no Python interface: see interrupt.pxd."""
