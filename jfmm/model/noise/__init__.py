"""Gaussian noise that varies with time, or is serial."""

from jfmm.model.noise.model import HALF_PERIODS, NOISE_KINDS, Noise, NoisyRows
