"""Files in, files out. Every reader gives the same lazy `Scan`; see docs/formats.md."""

from unrolled_admm.io.atomic import atomic_path, refuse_overwrite
from unrolled_admm.io.options import ReadOptions
from unrolled_admm.io.scan import Scan
from unrolled_admm.io.text import read_text

__all__ = ["ReadOptions", "Scan", "atomic_path", "read_text", "refuse_overwrite"]
