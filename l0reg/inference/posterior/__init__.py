"""The posterior over subsets: its prior, its chains, and what is read from their draws."""
