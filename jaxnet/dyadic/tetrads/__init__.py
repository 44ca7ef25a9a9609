"""The tetrad logit, which conditions the node effects away."""
