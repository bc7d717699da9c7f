"""How well a fit predicts rows that took no part in choosing it."""
