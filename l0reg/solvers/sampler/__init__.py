"""The kernel of the posterior: a Markov chain over subsets, on the subset search's tableau."""
