"""How random effects are shared among units, and the linear algebra with J'WJ + I that follows from it."""
