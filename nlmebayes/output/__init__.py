"""Fits as text, as ArviZ data, as files and as pictures."""
