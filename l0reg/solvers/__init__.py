"""One published method a file, and the working set and refit that they share."""
