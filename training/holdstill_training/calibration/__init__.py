"""Fit the weights by which the evidence becomes an estimated error."""
