"""fastMRI's HDF5 layout, single- and multi-coil, and look-alikes such as M4Raw and Calgary-Campinas."""

from unrolled_admm.io.formats.fastmri.reader import open_fastmri
from unrolled_admm.io.formats.fastmri.submission import write_submission

__all__ = ["open_fastmri", "write_submission"]
