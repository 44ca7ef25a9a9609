"""What one does with a fit: predict, check it, and try policies."""
