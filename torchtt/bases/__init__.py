"""One family of functions a file, behind the interface of :class:`Basis`.

``fit_l2`` takes the orthonormal bases, and ``fit_likelihood`` those whose functions are densities.
:class:`Categorical` is both.
"""

from torchtt.bases.base import Basis, LineBasis
from torchtt.bases.categorical import Categorical
from torchtt.bases.fourier import Fourier
from torchtt.bases.gaussian import GaussianBlock
from torchtt.bases.hermite import Hermite
from torchtt.bases.law import Law
from torchtt.bases.legendre import Legendre
from torchtt.bases.spline import Spline
from torchtt.bases.wavelet import Wavelet

__all__ = [
    "Basis",
    "Categorical",
    "Fourier",
    "GaussianBlock",
    "Hermite",
    "Law",
    "Legendre",
    "LineBasis",
    "Spline",
    "Wavelet",
]
