"""The reported fit: its refit, separation, likelihood and covariance."""
