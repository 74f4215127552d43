"""From gridded ensembles to warnings (Bouttier and Marchal 2024). Nothing here imports torch."""

from exframe.warn.case import case
from exframe.warn.issue import issue
from exframe.warn.kernel import optimal_quantile, probability
from exframe.warn.neighbourhood import disc_maximum
from exframe.warn.rule import Rule
from exframe.warn.summary import Tuning
from exframe.warn.tune import tune

__all__ = ["Rule", "Tuning", "case", "disc_maximum", "issue", "optimal_quantile", "probability", "tune"]
