"""The linear-in-means model, from its equation to its labelled fit."""
