"""The response given its mean: families, variance functions and residual correlation."""
