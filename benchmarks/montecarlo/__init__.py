"""What the Monte Carlo runner costs and saves, in time and in memory."""
