from .cube_sphere_unet import CubeSphereUNet as CubeSphereUNet
from .deepset_gine import DeepSetGINE as DeepSetGINE
from .mlp import MLP as MLP
from .station_hybrid import StationHybrid as StationHybrid
