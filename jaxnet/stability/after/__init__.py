"""What one does with a fit: check its first stage, plot its draws, and try scenarios."""
