"""Direct effects and spillovers of a randomised treatment, from the design alone."""
