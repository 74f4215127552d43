"""Each law beside an independent version of it, made from SciPy and adaptive quadrature."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import integrate, interpolate, optimize, special, stats

from exframe import heads
from exframe.heads.mrice_table import TabledMRice
from exframe.heads.quantile import Bernstein
from exframe.model.location_scale import Normal


@dataclass
class Reference:
    sf: object
    logpdf: object
    floor: float = -np.inf
    kinks: tuple = ()
    known_isf: object = None

    def isf(self, chance):
        if self.floor > -np.inf and self.sf(self.floor) <= chance:
            return self.floor
        if self.known_isf:
            return self.known_isf(chance)
        high = 1.0
        while self.sf(high) > chance:
            high *= 2
        return optimize.brentq(lambda x: self.sf(x) - chance, self.floor, high, xtol=1e-300, rtol=1e-12)

    def crps(self, y, start=-np.inf, inverse=lambda x: x, forward=lambda x: x, tolerance=1e-9):
        """In the space `forward`, whose inverse is `inverse`."""
        wet = self.sf(self.floor) if self.floor > -np.inf else 1
        marks = [self.isf(wet * chance) for chance in (1 - 1e-8, 0.99, 0.5, 0.01, 1e-4, 1e-7, 1e-11)]
        marks = np.array([*marks, y, *self.kinks, self.floor, start])
        marks = np.unique([forward(x) for x in marks[np.isfinite(marks) & (marks >= start)]])
        return sum(
            integrate.quad(
                lambda x: (self.sf(inverse(x)) - (inverse(x) < y)) ** 2, a, b, epsabs=tolerance / 100, epsrel=tolerance
            )[0]
            for a, b in itertools.pairwise(marks)
        )


def floored(body, wet, floor):
    return Reference(
        lambda x: np.where(x < floor, 1, wet * body.sf(x)),
        lambda x: math.log(wet) + body.logpdf(x),
        floor,
        getattr(body, "kinks", ()),
        lambda chance: body.isf(chance / wet),
    )


def plain(law, floor=-np.inf):
    return Reference(law.sf, law.logpdf, floor, known_isf=law.isf)


def fast(law, sf):
    """SciPy's frozen laws spend most of a scalar call on checking arguments."""
    return Reference(sf, law.logpdf, known_isf=law.isf)


def normal(mu, sigma):
    return fast(stats.norm(mu, sigma), lambda x: special.ndtr((mu - x) / sigma))


def weibull(scale, shape):
    return fast(stats.weibull_min(shape, scale=scale), lambda x: np.exp(-((np.maximum(x, 0) / scale) ** shape)))


def lognormal(mu, sigma):
    law = stats.lognorm(sigma, scale=math.exp(mu))
    return fast(law, lambda x: special.ndtr((mu - np.log(np.maximum(x, 1e-300))) / sigma))


def inverse_gaussian(mu, shape):
    law = stats.invgauss(mu / shape, scale=shape)
    # SciPy gives NaN far beyond where the chance underflows.
    return Reference(lambda x: law.sf(x) if shape * x < 2000 * mu * (mu + shape) else 0.0, law.logpdf, 0.0)


def gamma(shape, scale):
    return fast(stats.gamma(shape, scale=scale), lambda x: special.gammaincc(shape, np.maximum(x, 0) / scale))


def gev(mu, sigma, xi):
    return fast(
        stats.genextreme(-xi, mu, sigma),
        lambda x: -np.expm1(-(np.maximum(1 + xi * (x - mu) / sigma, 1e-12) ** (-1 / xi))),
    )


def bernstein(median, *spreads):
    """From the usual form, with coefficients that rise by the given steps."""
    degree, k = len(spreads) - 2, np.arange(1, len(spreads) - 1)
    steps = np.array(spreads[1:-1]) * (degree + 1) * (degree + 2) / (k * (degree + 1 - k))
    body = interpolate.BPoly(np.append(0, steps.cumsum())[:, None], [0, 1])

    def quantile(z):
        tails = spreads[0] * (math.log(2) + special.log_expit(z)) - spreads[-1] * (math.log(2) + special.log_expit(-z))
        return median + body(special.expit(z)) - body(0.5) + 2 * tails

    def logit(x):
        return optimize.brentq(lambda z: quantile(z) - x, -1e6, 1e6, xtol=1e-13)

    def logpdf(x):
        z = logit(x)
        return special.log_expit(z) + special.log_expit(-z) - math.log((quantile(z + 1e-4) - quantile(z - 1e-4)) / 2e-4)

    return Reference(
        lambda x: special.expit(-logit(x)), logpdf, known_isf=lambda chance: quantile(-special.logit(chance))
    )


def our_bernstein(median, *spreads):
    return Bernstein(median, torch.stack(spreads, -1))


def logistic(mu, scale):
    return fast(stats.logistic(mu, scale), lambda x: special.expit((mu - x) / scale))


def spliced(mu, sigma, u, sigma_u, xi):
    body, tail = normal(mu, sigma), stats.genpareto(xi, u, sigma_u)
    mass = body.sf(u)
    return Reference(
        lambda x: body.sf(x) if x <= u else mass * tail.sf(x),
        lambda x: body.logpdf(x) if x <= u else math.log(mass) + tail.logpdf(x),
        kinks=(u,),
        known_isf=lambda chance: body.isf(chance) if chance >= mass else tail.isf(chance / mass),
    )


def mrice(nu, sigma, lambda2):
    u = np.linspace(-6.5, 8.5, 101)
    scale, weights = sigma * np.exp(math.sqrt(lambda2) * u), stats.norm.pdf(u) * (u[1] - u[0])

    def sf(x):
        a, b = nu / scale, max(x, 0) / scale
        # SciPy's series is slow where the normal limit is exact enough.
        near = (np.abs(b - a) < 12) & (a < 100)
        tails = special.ndtr(a - b + 1 / (2 * np.maximum(a, 100)))
        tails[near] = stats.ncx2.sf(b[near] ** 2, 2, a[near] ** 2)
        return tails @ weights

    def logpdf(x):
        terms = np.log(x / scale**2 * special.i0e(x * nu / scale**2)) - (x - nu) ** 2 / (2 * scale**2)
        return special.logsumexp(terms, b=weights)

    return Reference(sf, logpdf, 0.0)


def spread(low, high):
    return lambda random: math.exp(random.uniform(math.log(low), math.log(high)))


def even(low, high):
    return lambda random: random.uniform(low, high)


CHANCE = even(0.01, 0.99)
# name: (our law, its reference, how to draw each parameter)
FAMILIES = {
    "Normal": (Normal, normal, [even(-300, 300), spread(0.1, 30)]),
    "MixedNormal": (
        heads.MixedNormal,
        lambda p, mu, sigma, floor: floored(normal(mu, sigma), 1 - p, floor),
        [CHANCE, even(-3, 6), spread(0.5, 5), even(-5, 0)],
    ),
    "CensoredLogistic": (
        heads.CensoredLogistic,
        lambda mu, scale: floored(logistic(mu, scale), 1, 0.0),
        [even(-2, 10), spread(0.2, 5)],
    ),
    "Weibull": (heads.Weibull, lambda *given: floored(weibull(*given), 1, 0.0), [spread(0.05, 30), spread(0.3, 40)]),
    "MixedWeibull": (
        heads.MixedWeibull,
        lambda p, *given: floored(weibull(*given), p, 0.0),
        [CHANCE, spread(0.05, 30), spread(0.3, 5)],
    ),
    "MixedLogNormal": (
        heads.MixedLogNormal,
        lambda p, *given: floored(lognormal(*given), p, 0.0),
        [CHANCE, even(-4, 4), spread(0.05, 2.5)],
    ),
    "MixedInverseGaussian": (
        heads.MixedInverseGaussian,
        lambda p, *given: floored(inverse_gaussian(*given), p, 0.0),
        [CHANCE, spread(0.1, 30), spread(0.03, 100)],
    ),
    "MixedGamma": (
        heads.MixedGamma,
        lambda p, *given: floored(gamma(*given), p, 0.0),
        [CHANCE, spread(0.1, 300), spread(0.05, 30)],
    ),
    "GEV": (heads.GEV, gev, [even(-30, 30), spread(0.1, 10), even(-0.3, 0.5)]),
    "Bernstein": (our_bernstein, bernstein, [even(-30, 30), spread(0.03, 1), *[spread(1e-3, 1)] * 6, spread(0.03, 1)]),
    "GPD": (
        heads.GPD,
        lambda sigma, xi, loc: plain(stats.genpareto(xi, loc, sigma), loc),
        [spread(0.1, 10), even(-0.3, 0.7), even(-1, 1)],
    ),
    "NormalGPD": (
        heads.NormalGPD,
        lambda p, mu, sigma, u, sigma_u, xi, floor: floored(spliced(mu, sigma, u, sigma_u, xi), 1 - p, floor),
        [CHANCE, even(-2, 3), spread(0.5, 3), even(0.1, 3), spread(0.2, 3), even(-0.3, 0.7), even(-5, 0)],
    ),
    "MRice": (heads.MRice, mrice, [spread(0.05, 40), spread(0.2, 5), spread(1e-3, 2)]),
    "MRice of the head": (TabledMRice, mrice, [spread(0.05, 40), spread(0.2, 5), even(1e-4, 0.5)]),
}


def draws(family, count, seed=0):
    """Parameters that float32 holds exactly, each with its reference."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        parameters = [float(np.float32(draw(random))) for draw in FAMILIES[family][2]]
        yield parameters, FAMILIES[family][1](*parameters)


def ours(family, parameters, dtype=torch.float64):
    return FAMILIES[family][0](*(torch.as_tensor(value, dtype=dtype) for value in parameters))
