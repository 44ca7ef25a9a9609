"""Numerical routines that every model family shares. Nothing here knows about pandas."""
