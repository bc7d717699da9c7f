"""scikit-learn's logistic regression, whose parameters changed in versions 1.8 and 1.10."""

from sklearn.linear_model import LogisticRegression


def logistic_regression(X, y, alpha, l1_ratio=0, **options):
    """Fitted, with `alpha` the weight of the penalty beside the mean loss."""
    defaults = LogisticRegression().get_params()
    options |= {"alpha": len(y) * alpha} if "alpha" in defaults else {"C": 1 / (len(y) * alpha)}
    if l1_ratio:
        options |= {"solver": "saga", "l1_ratio": l1_ratio}
        if defaults.get("penalty") == "l2":
            options["penalty"] = "elasticnet"
    return LogisticRegression(**options).fit(X, y)
