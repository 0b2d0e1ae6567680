"""Models for Ω, the covariance of one random curve."""
