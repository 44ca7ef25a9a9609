"""Links with node effects, on square matrices."""
