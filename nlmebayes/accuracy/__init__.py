"""How far an approximation is from the exact likelihood, and why a posterior mean is not its maximum."""
