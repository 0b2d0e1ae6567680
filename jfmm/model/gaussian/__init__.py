"""The model with white Gaussian noise, to which every other reduces: elimination, θ and the deviance."""
