"""What both models read from a survey: the matrix W, and the gaps, groups and isolates that need care."""
