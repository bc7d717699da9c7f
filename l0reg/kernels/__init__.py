"""What the compiled solvers share: small linear algebra, vectorised loops, memory and the Ctrl-C check."""
