"""Saved results: their format, and the classes that they may hold."""
