"""Responses that are not Gaussian, one to a file, and the Laplace approximation that fits them."""

from jfmm.model.families.interface import FAMILIES, Binomial, Family, NegativeBinomial, Poisson, Student
