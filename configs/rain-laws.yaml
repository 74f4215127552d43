# Figure 8 of Baggio and Muzy (2026): their three families of rain laws, side by side.
# Stack it on a config for rain: --config knmi-rain --config rain-laws
compare:
  heads: [MixedLogNormalHead, MixedInverseGaussianHead, MixedWeibullHead]
  baselines: []
