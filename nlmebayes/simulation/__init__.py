"""Simulation studies: from a study file to a plan, its replicates on a cluster, and their summary."""
