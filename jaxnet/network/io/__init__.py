"""Readers: from tables, matrices and graphs to the parts of a network."""
