"""DICOM images, one file or a folder, through pydicom (the extra `dicom`)."""

from unrolled_admm.io.formats.dicom.series import are_unrelated, list_arrays

__all__ = ["are_unrelated", "list_arrays"]
