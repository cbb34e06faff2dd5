"""Sample sizes, from the variance of the estimator under the model that `simulate` draws from."""
