"""The estimated parameters: their priors, their bounds and the scale of their estimation."""
