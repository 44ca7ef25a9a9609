"""Models on a list of pairs: amounts, periods, and effects of groups or of pairs."""
