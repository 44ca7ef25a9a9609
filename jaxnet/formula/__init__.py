"""From the text of a formula to pair and node covariates."""
