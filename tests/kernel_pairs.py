"""Each kind of kernel, beside a plain function of two points that it must equal."""

import oracle
from support import Warped

from torchksd.kernels import GaussianKernel, IMQKernel, MaternKernel, RandomFeatures

FEATURES = RandomFeatures(IMQKernel(0.8), 5)
PAIRS = {
    "gaussian": (GaussianKernel(0.8), oracle.gaussian(0.8)),
    "imq": (IMQKernel(0.8), oracle.imq(0.8)),
    "matern 3/2": (MaternKernel(0.8, nu=1.5), oracle.matern(0.8, 1.5)),
    "matern 5/2": (MaternKernel(0.8), oracle.matern(0.8, 2.5)),
    "sum": (
        GaussianKernel(0.5) + IMQKernel(2.0),
        lambda a, b: oracle.gaussian(0.5)(a, b) + oracle.imq(2.0)(a, b),
    ),
    "own": (Warped(), lambda a, b: Warped()(a[None], b[None])[0, 0]),
    "features": (FEATURES, lambda a, b: FEATURES(a[None], b[None])[0, 0]),
}
