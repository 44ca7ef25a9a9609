"""The methods that sample latent paths: the exact posterior and maximum likelihood."""
