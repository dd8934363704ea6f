from .data import DeblurData as DeblurData
from .module import DeblurModule as DeblurModule
from .reconstructor import DeepinvSolver as DeepinvSolver
from .transform import BlurAndNoise as BlurAndNoise
