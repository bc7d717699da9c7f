"""The matrix of candidate columns, wherever it lives."""
