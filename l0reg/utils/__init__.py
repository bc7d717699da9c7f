"""Array types, threads and the progress bar."""
