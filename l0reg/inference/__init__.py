"""How sure the selection is: sample splitting, stability selection, validation and the posterior."""
