"""Decode a frame without parsing its file's header again."""

import struct
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from unrolled_admm.errors import InputError
from unrolled_admm.io.arrays.stored import fetch_loaded
from unrolled_admm.io.failures import import_extra, reading

_KEYWORDS = {0x10: "PixelData", 0x08: "FloatPixelData", 0x09: "DoubleFloatPixelData"}


@dataclass(frozen=True, eq=False)
class Pixels:
    """Where a file's pixel data begin, and the `options` that pydicom's decoder needs for them."""

    file: Path
    syntax: str
    offset: int
    options: dict[str, Any]

    @classmethod
    def locate(cls, file: Path, stream: IO[bytes], header: Any) -> "Pixels":
        """`stream` stands where the reading of `header` stopped, before the pixel data."""
        pydicom = import_extra("pydicom", "dicom", file)
        is_implicit, is_little = header.original_encoding
        plain = pydicom.uid.ExplicitVRLittleEndian if is_little else pydicom.uid.ExplicitVRBigEndian
        syntax = header.file_meta.get("TransferSyntaxUID") or (
            pydicom.uid.ImplicitVRLittleEndian if is_implicit else plain
        )
        options = pydicom.pixels.as_pixel_options(header)
        if not syntax.is_deflated:
            if len(start := stream.read(8)) < 8:
                raise InputError(f"{file}: holds no pixel data; it may be truncated")
            options["pixel_keyword"] = _KEYWORDS[struct.unpack_from("<H" if is_little else ">H", start, 2)[0]]
            if not is_implicit and start[4:6].isalpha():  # Some files lack the type that their syntax promises.
                options["pixel_vr"] = start[4:6].decode()
                stream.read(4)
        return cls(file, str(syntax), stream.tell(), options)

    def read(self, index: int) -> np.ndarray:
        """The stored values of one frame."""
        pydicom = import_extra("pydicom", "dicom", self.file)
        if (
            self.options.get("samples_per_pixel", 1) != 1
            or self.options.get("photometric_interpretation") == "PALETTE COLOR"
        ):
            raise InputError(f"{self.file}: is a colour picture, not an MR image")
        syntax = pydicom.uid.UID(self.syntax)
        with reading(self.file), warnings.catch_warnings(action="ignore"):
            if syntax.is_deflated:
                return fetch_loaded(_load_whole, self.file, "", (slice(index, index + 1),))[0]
            decoder = pydicom.pixels.get_decoder(syntax)
            if not decoder.is_available:
                raise InputError(f"{self.file}: {syntax.name} needs a decoder: pip install 'pylibjpeg[all]'")
            with self.file.open("rb") as stream:
                stream.seek(self.offset)
                return decoder.as_array(stream, index=index, **self.options)[0]


def _load_whole(file: Path, name: str) -> np.ndarray:
    frames = import_extra("pydicom", "dicom", file).dcmread(file, force=True).pixel_array
    return frames.reshape(-1, *frames.shape[-2:])
