"""Running a one-wave model on the host."""
