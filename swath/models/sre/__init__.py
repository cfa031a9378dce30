"""Spatial random effects for exponential-family data (Sengupta and Cressie, 2013)."""
