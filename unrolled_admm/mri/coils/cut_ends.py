"""A body that goes on beyond both ends of the readout.

The FFT joins those ends, so the coils' sensitivities jump there, which ESPIRiT cannot follow. Along the readout all
samples are known, so the coil images can be padded until the ends lie apart.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unrolled_admm.mri.fft import fftc, ifftc
from unrolled_admm.mri.scale import divided, largest_part
from unrolled_admm.operators.arithmetic import energy

_FEWEST_SAMPLES = 48  # of a readout that is not whole
_LINES = 8  # so many central ones give the body's profile
_END = 16  # an end is one of so many parts of the readout
_BRIGHT = 0.02  # of the profile's mean energy


def cut_axis(kspace: Tensor, mask: Tensor) -> int | None:
    """-2 or -1, if that axis of k-space (N, C, H, W) is a readout with the body at both ends. `mask` is (H, W)."""
    rows, columns = mask.any(1), mask.any(0)
    if not mask.any() or not mask.equal(rows[:, None] & columns):
        return None
    for axis, other, samples, lines in ((-2, -1, rows, columns), (-1, -2, columns, rows)):
        if _is_readout(samples):
            places = lines.nonzero()[:, 0]
            central = places[(places - len(lines) // 2).abs().argsort(stable=True)[:_LINES]]
            data = kspace.index_select(other, central).where(mask.index_select(other, central), 0)
            return axis if _has_bright_ends(divided(data, largest_part(data[None])).movedim(axis, -1)) else None
    return None


def padded(kspace: Tensor, mask: Tensor, axis: int, share: float) -> tuple[Tensor, Tensor]:
    """K-space (C, H, W) and its mask, with this share of the field of view added at each end of the axis."""
    length = mask.shape[axis]
    more = round(share * length)
    measured = kspace.where(mask, 0)
    images = ifftc(divided(measured, largest_part(measured[None])), (axis,))
    steps = (torch.arange(length + 2 * more) - length // 2 - more) * length / (length + 2 * more)
    nearest = (steps.round().long() + length // 2).clamp(0, length - 1)
    return fftc(pad(images, (0, 0) * (-1 - axis) + (more, more)), (axis,)), mask.index_select(axis, nearest)


def _has_bright_ends(readouts: Tensor) -> bool:
    """Noise lights up the ends too. It is at most as strong as the outer half of the samples."""
    spectrum, profile = (energy(each).flatten(0, -2).sum(0) for each in (readouts, ifftc(readouts, (-1,))))
    end, quarter = (max(len(profile) // parts, 1) for parts in (_END, 4))
    noise = torch.cat([spectrum[:quarter], spectrum[-quarter:]]).mean()
    return bool(min(profile[:end].mean(), profile[-end:].mean()) > _BRIGHT * profile.mean() + 2 * noise)


def _is_readout(samples: Tensor) -> bool:
    """Whether they lie side by side, as those of a whole or an asymmetric echo do."""
    places = samples.nonzero()[:, 0]
    return len(places) == places[-1] - places[0] + 1 and len(places) >= min(_FEWEST_SAMPLES, len(samples))
