"""A model and its data become densities on arrays, with the names that results are labelled by."""
