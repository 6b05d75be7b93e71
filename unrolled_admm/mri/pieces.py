"""Parts and mirror images of an undersampled scan that are valid scans themselves."""

from torch import Tensor

from unrolled_admm.mri.fft import fft2c, ifft2c
from unrolled_admm.mri.geometry import Arrays, Geometry
from unrolled_admm.mri.sampling.layout import is_line_mask


def has_strips(scan: Arrays) -> bool:
    """Whether these are 2-D Cartesian slices under a line mask."""
    return scan.geometry == Geometry() and is_line_mask(scan.mask)


def strips(scan: Arrays, tops: list[int], height: int) -> list[Arrays]:
    """The image's rows from each of `tops` on. Under a line mask they are problems of their own, and cheap ones."""
    coils, mask = ifft2c(scan.kspace), scan.mask[:, :1]
    return [
        Arrays(fft2c(coils[:, :, rows]) * mask[:, None], mask, None if scan.maps is None else scan.maps[..., rows, :])
        for rows in (slice(top, top + height) for top in tops)
    ]


def mirrored(scan: Arrays, axis: int) -> Arrays:
    """The scan of the object mirrored along the axis −2 or −1, whose k-space is mirrored too."""

    def mirror(values: Tensor) -> Tensor:
        return values.flip(axis).roll(1 - values.shape[axis] % 2, axis)  # the centre stays in place

    return Arrays(mirror(scan.kspace), mirror(scan.mask), None if scan.maps is None else mirror(scan.maps))
