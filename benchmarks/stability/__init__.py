"""Studies of pairwise stability and geodesic externalities."""
