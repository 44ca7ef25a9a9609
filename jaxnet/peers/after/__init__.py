"""What one does with a fit: effects, goodness of fit, scenarios and subsidies."""
