"""The steps of a fit: the first stage, the second stages, the instruments and the variance."""
