"""The problem that a search is given, and the models that it returns."""
