"""From a bound model and a method to an estimate: starting values, the search for a maximum, the verdict."""
