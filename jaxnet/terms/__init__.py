"""From a formula to pair covariates, network statistics and cells."""
