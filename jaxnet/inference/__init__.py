"""Clustered variances, permutation tests, the delta method and inverted tests."""
