"""The penalties, and the proximal and coordinate methods for them."""
