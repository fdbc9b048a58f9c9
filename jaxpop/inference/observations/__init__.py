"""The last part of the chain: from what the model predicts to a row of the table."""

from jaxpop.inference.observations.counts import BetaBinomial, Binomial, NegativeBinomial, Poisson
from jaxpop.inference.observations.family import Family
from jaxpop.inference.observations.measurements import LogNormal, Normal, ZeroGamma
from jaxpop.inference.observations.times import Censored

FAMILIES: dict[str, Family] = {
    "normal": Normal(),
    "lognormal": LogNormal(),
    "zero-gamma": ZeroGamma(),
    "poisson": Poisson(),
    "negative-binomial": NegativeBinomial(),
    "binomial": Binomial(),
    "beta-binomial": BetaBinomial(),
    "censored": Censored(),
}
