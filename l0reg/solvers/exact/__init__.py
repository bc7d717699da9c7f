"""Branch and bound, and its lower bounds."""
