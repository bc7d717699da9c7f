"""What every solver works on: the workspace, its working set, and the Newton refit.

Throughout, n is the number of rows, N their total weight and m the number of linear predictors. Z holds the
standardised columns, and eta = Z b is the linear predictor. A row's *share* is its weight over N.
"""
