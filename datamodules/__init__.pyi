from .ensemble_table import EnsembleTable as EnsembleTable
from .era5 import ERA5 as ERA5
from .euppbench import EUPPBench as EUPPBench
from .gpd_toy import GPDToy as GPDToy
from .harmonic_toy import HarmonicToy as HarmonicToy
from .knmi import KNMI as KNMI
from .meteonet import MeteoNet as MeteoNet
from .stations import Stations as Stations
