"""Array types, labels, threads and the progress bar."""
