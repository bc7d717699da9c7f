"""How sure the selection is: sample splitting, stability and the posterior."""
