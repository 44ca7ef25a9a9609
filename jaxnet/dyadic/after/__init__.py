"""What one does with a fit: predictions, effects, scenarios and permutation tests."""
