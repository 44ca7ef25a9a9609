"""What standard errors need of a network beyond its counts in cells."""
