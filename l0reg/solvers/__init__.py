"""The compiled methods, and the state that they work on."""
