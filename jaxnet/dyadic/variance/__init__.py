"""Standard errors: which kind, and the Gibbs bootstrap."""
