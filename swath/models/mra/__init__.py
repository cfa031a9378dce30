"""INLA-MRA: a regression with a Gaussian field in space, or in space and time."""
