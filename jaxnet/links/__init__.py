"""What all models of links share: rules, draws, marginal effects and goodness of fit."""
