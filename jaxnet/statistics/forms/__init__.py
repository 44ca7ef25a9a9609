"""What the faster forms of the statistics are written with."""
