"""Dyadic regression, degree heterogeneity and permutation tests."""
