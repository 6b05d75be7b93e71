"""The linear operators B and W. Images are real or complex, in single or double precision."""

from unrolled_admm.operators.base import Operator
from unrolled_admm.operators.difference import FiniteDifference
from unrolled_admm.operators.filter_bank import FilterBank
from unrolled_admm.operators.wavelet import Wavelet

__all__ = ["FilterBank", "FiniteDifference", "Operator", "Wavelet"]
