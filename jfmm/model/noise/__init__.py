"""Gaussian noise of covariance σ² S^½ C S^½, where S = diag(v(t) / weight) varies and C is serial."""

from jfmm.model.noise.kinds import HALF_PERIODS, NOISE_KINDS, Noise
from jfmm.model.noise.rows import NoisyRows
from jfmm.model.noise.serial import kalman_filter
