"""SigPy's reconstructions of one slice: k-space and maps (C, H, W) to an image (H, W)."""

import numpy as np
import sigpy
import sigpy.mri


def espirit(kspace: np.ndarray, mask: np.ndarray, crop: float) -> np.ndarray:
    """Coil maps from the widest fully sampled square at the centre."""
    width = max(n for n in range(1, 25) if sigpy.resize(mask, (n, n)).all())
    # On brain_8coil the default of 100 power iterations only takes longer.
    return sigpy.mri.app.EspiritCalib(kspace, calib_width=width, crop=crop, max_iter=10, show_pbar=False).run()


def wavelet(kspace: np.ndarray, maps: np.ndarray, iterations: int, *, weight: float, family: str) -> np.ndarray:
    # The operator's norm is at most 1, and saying so spares SigPy 30 power iterations.
    return sigpy.mri.app.L1WaveletRecon(
        kspace, maps, weight, wave_name=family, x=_adjoint(kspace, maps), alpha=1, max_iter=iterations, show_pbar=False
    ).run()


def tv(kspace: np.ndarray, maps: np.ndarray, iterations: int, *, weight: float, step: float) -> np.ndarray:
    # Sampling and finite differences together have a squared norm of at most 1 + 8.
    steps = {"tau": step, "sigma": 1 / (9 * step)}
    return sigpy.mri.app.TotalVariationRecon(
        kspace, maps, weight, x=_adjoint(kspace, maps), max_iter=iterations, show_pbar=False, **steps
    ).run()


def _adjoint(kspace: np.ndarray, maps: np.ndarray) -> np.ndarray:
    return (maps.conj() * sigpy.ifft(kspace, axes=(-2, -1))).sum(0)
