"""The reported fit: its refit, separation, likelihood, covariance, tests and diagnostics."""
