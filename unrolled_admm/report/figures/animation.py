"""A series as an animated GIF."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from unrolled_admm.io import atomic_path
from unrolled_admm.report.figures.cuts import cuts_through
from unrolled_admm.report.slice_view import SliceView

_SIDE, _CAPTION, _PROFILE, _GAP = 300, 16, 90, 4  # pixels
_MILLISECONDS = 100


def draw_animation(path: Path, view: SliceView) -> Path:
    """The frames side by side, each above its space-time profile, beside which a mark follows the time."""
    frames, depth, height, width = view.image.shape
    zoom, profile, white = _SIDE / max(height, width), cuts_through(view)[-1].place, view.white
    wide, tall = max(round(zoom * width), 1), max(round(zoom * height), 1)

    def picture(values: np.ndarray, rows: int) -> Image.Image:
        grey = Image.fromarray((255 * (values / white).clip(0, 1)).astype(np.uint8))
        return grey.resize((wide, rows), Image.Resampling.BICUBIC if rows == tall else Image.Resampling.NEAREST)

    pages, top = [], _CAPTION + tall + _GAP
    for frame in range(frames):
        page = Image.new("L", (len(view.images) * (wide + 2 * _GAP), top + _PROFILE), 255)
        pen = ImageDraw.Draw(page)
        for column, (name, series) in enumerate(view.images.items()):
            left, now = column * (wide + 2 * _GAP) + _GAP, top + (frame + 0.5) * _PROFILE / frames
            page.paste(picture(series[frame, depth // 2], tall), (left, _CAPTION))
            page.paste(picture(series[profile], _PROFILE), (left, top))
            pen.text((left, 2), f"{name}, frame {frame}", fill=0)
            for level in (now, _CAPTION + (profile[-1] + 0.5) * zoom):
                pen.line([(left - _GAP, level), (left - 1, level)], fill=0, width=3)
        pages.append(page)
    with atomic_path(path) as temporary:
        pages[0].save(temporary, save_all=True, append_images=pages[1:], duration=_MILLISECONDS, loop=0)
    return path
