"""A Markov chain over subsets, on the search's working set and exchange table."""
