"""Regression without effects: on cells of like pairs, or in passes over tiles of them."""
