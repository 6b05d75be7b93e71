"""The linear operators B, W and K. Images are (S, H, W), real or complex, in single or double precision."""

from unrolled_admm.operators.base import Operator
from unrolled_admm.operators.difference import FiniteDifference
from unrolled_admm.operators.filter_bank import FilterBank
from unrolled_admm.operators.fourier import Fourier
from unrolled_admm.operators.wavelet import Wavelet

__all__ = ["FilterBank", "FiniteDifference", "Fourier", "Operator", "Wavelet"]
