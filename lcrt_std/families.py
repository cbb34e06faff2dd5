"""The outcome's distributions, each with its canonical link. Code asks a `Family`, and never compares its name.

A method that uses arithmetic alone works on arrays and on engine expressions alike.
"""

import math
from typing import Any, Literal

import numpy as np

from lcrt_std.common.arrays import Array

FamilyName = Literal["gaussian", "binomial", "poisson"]
Scale = Literal["difference", "log_ratio", "log_odds_ratio"]

# Beyond this the logistic is 0 or 1 to rounding, and products of exponentials still cannot overflow.
ETA_LIMIT = 100.0
LOGISTIC_VARIANCE = math.pi**2 / 3


class Family:
    """The Gaussian family, from which the others depart."""

    name: FamilyName = "gaussian"
    title = "Gaussian"
    link_name = "identity"
    # As in "linear regression" and "mean difference".
    model_name, quantity = "linear", "mean"
    # The scale on which a coefficient is an effect.
    link_scale: Scale = "difference"
    is_linear, is_binary, is_count = True, False, False
    mean_range = (-math.inf, math.inf)

    def link(self, mean: Any) -> Any:
        return mean

    def inverse_link(self, eta: Array) -> Array:
        return eta

    def inverse_link_expression(self, eta: Any) -> Any:
        """For an engine's expression, already within ETA_LIMIT."""
        return eta

    def cumulant(self, eta: Array) -> Array:
        """b(eta), whose derivative is the mean."""
        return eta**2 / 2

    def cumulant_expression(self, eta: Any, mean: Any) -> Any:
        return eta * eta * 0.5

    def mean_derivative(self, mean: Any, order: int) -> Any:
        """The derivative in eta of the mean, for an `order` from 0 to 3."""
        return mean if order == 0 else float(order == 1)

    def variance(self, mean: Any) -> Any:
        """For a canonical link, the variance function is the mean's first derivative."""
        return self.mean_derivative(mean, 1)

    def latent_variance(self, mean: float) -> float:
        """The residual variance on the link's scale, against which an intraclass correlation is measured."""
        return 1.0

    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        return rng.normal(mean)


class Binomial(Family):
    name, title, link_name = "binomial", "binomial", "logit"
    model_name, quantity = "logistic", "risk"
    link_scale = "log_odds_ratio"
    is_linear, is_binary = False, True
    mean_range = (0.0, 1.0)

    def link(self, mean: Any) -> Any:
        return np.log(mean / (1 - mean))

    def inverse_link(self, eta: Array) -> Array:
        return 1 / (1 + np.exp(-eta.clip(-ETA_LIMIT, ETA_LIMIT)))

    def inverse_link_expression(self, eta: Any) -> Any:
        return 1.0 / (1.0 + (eta * -1.0).exp())

    def cumulant(self, eta: Array) -> Array:
        return np.logaddexp(0, eta)

    def cumulant_expression(self, eta: Any, mean: Any) -> Any:
        return eta - mean.log()

    def mean_derivative(self, mean: Any, order: int) -> Any:
        if order == 0:
            return mean
        variance = mean * (1.0 - mean)
        if order == 1:
            return variance
        return variance * (1.0 - mean * 2.0) if order == 2 else variance * (1.0 - variance * 6.0)

    def latent_variance(self, mean: float) -> float:
        return LOGISTIC_VARIANCE

    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(1, mean)


class Poisson(Family):
    name, title, link_name = "poisson", "Poisson", "log"
    model_name, quantity = "Poisson", "rate"
    link_scale = "log_ratio"
    is_linear, is_count = False, True
    mean_range = (0.0, math.inf)

    def link(self, mean: Any) -> Any:
        return np.log(mean)

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta.clip(-ETA_LIMIT, ETA_LIMIT))

    def inverse_link_expression(self, eta: Any) -> Any:
        return eta.exp()

    def cumulant(self, eta: Array) -> Array:
        return self.inverse_link(eta)

    def cumulant_expression(self, eta: Any, mean: Any) -> Any:
        return mean

    def mean_derivative(self, mean: Any, order: int) -> Any:
        return mean

    def latent_variance(self, mean: float) -> float:
        return math.log1p(1 / max(mean, 1e-300))

    def draw(self, mean: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(mean)


GAUSSIAN, BINOMIAL, POISSON = Family(), Binomial(), Poisson()
FAMILIES = {family.name: family for family in (GAUSSIAN, BINOMIAL, POISSON)}
