"""The small objects that carry a method's settings, and the check of a call's options."""
