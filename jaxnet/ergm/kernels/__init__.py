"""The JAX chain, and the estimator that any chain can run. `prepare` offers them to users."""
