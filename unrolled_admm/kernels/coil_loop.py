"""From an image to each coil's spectrum and back, a tile at a time, so that the spectrum never leaves the cache."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from unrolled_admm.kernels.arguments import Source, image_of, letter_of
from unrolled_admm.kernels.buffers import empty_like, scratch
from unrolled_admm.kernels.fft import make_plan, transform
from unrolled_admm.kernels.pairs import PAIRS, alternating, product, transpose
from unrolled_admm.kernels.tiles import Transform, tile_count
from unrolled_admm.kernels.tracing import LANES, Array, Lanes, Value, Whole, clear, smaller, span, vectors, when
from unrolled_admm.operators.arithmetic import Bracket


class Form(NamedTuple):
    """What is fixed when the loop is compiled."""

    sets: int
    lines: bool
    real: bool
    tiled: bool

    @classmethod
    def of(cls, form: Transform) -> "Form":
        return cls(form.sets, form.lines, form.real, form.tiled)


class Journey(NamedTuple):
    """The arguments of `there_and_back`. A strip is the number of tiles that are in work together.

    The image is (problems, sets, pieces, H, W), and each piece of each problem is one of the `slices`.
    """

    source: Any
    out: Any
    maps: Any
    map_slices: Any
    slices: Any
    pieces: Any
    coils: Any
    height: Any
    width: Any
    along: Any
    down: Any
    strip: Any
    pitch: Any
    memory: Any

    @classmethod
    def of(cls, form: Transform, source: Tensor | Bracket, pieces: int) -> "Journey":
        image, maps, (height, width) = image_of(source), form.stored_maps, form.shape
        slices, letter = math.prod(image.shape[:-2]) // form.sets, letter_of(image)
        # Under a line mask rows do not mix, so one tile at a time makes the whole journey.
        strip = 1 if form.lines else tile_count(height)
        pitch = (tile_count(form.grid[1]) * PAIRS + 1) * LANES  # an odd number of vectors spreads over the cache
        tiles = 2 + strip * (1 if maps is None else 1 + 3 * form.sets)
        return cls(
            Source.of(source, slices * form.sets),
            empty_like(image),
            maps,
            1 if maps is None else maps.shape[0],
            slices,
            pieces,
            form.coils,
            height,
            width,
            make_plan(form.grid[1], letter),
            None if form.lines else make_plan(form.grid[0], letter),
            strip,
            pitch,
            scratch(tiles * pitch + tile_count(form.grid[0]) * PAIRS * LANES, image),
        )


def there_and_back(journey: Journey, form: Form, change: Callable[[Array, Value, Value, Value], None]) -> None:
    """In a kernel: out = Σ mapsᴴ · Fᴴ change(F · maps · source), with the unnormalised FFT F.

    `change(tile, slice, coil, number)` alters one tile of a spectrum in place.
    """
    _, _, maps, map_slices, slices, pieces, coils, height, width, along, down, strip, pitch, memory = journey
    sets, tiles = form.sets, (height + (PAIRS - 1)) // PAIRS
    rows, plane = _Rows(journey, form, memory), memory + 2 * pitch
    # Each set's image, result and maps, as tiles. One coil without maps needs none of them.
    images, results, turned = (plane + strip * pitch * (1 + at * sets) for at in range(3))
    column = plane + strip * pitch * (1 if maps is None else 1 + 3 * sets)

    def plane_of(s: Value, layer: Value) -> Value:
        return (s // pieces * sets + layer) * pieces + s % pieces

    def sensitivity(s: Value, coil: Value, tile: Value, layer: Whole) -> Array:
        if not form.tiled:
            return turned + (tile % strip * sets + layer) * pitch
        return maps + (((s % map_slices * coils + coil) * tiles + tile) * sets + layer) * width * LANES

    def following(s: Value, coil: Value, tile: Value, layer: int) -> Array | None:
        """The maps that are needed next, which arrive from memory during an FFT."""
        if not form.tiled:
            return None
        if form.lines:
            return sensitivity(s, (coil + 1) % coils, tile + (coil + 1) // coils, layer)
        return sensitivity(s, coil, tile + 1, layer)

    def enter(work: Array, s: Value, coil: Value, tile: Value, own: Array) -> None:
        if maps is None:
            rows.read(s, tile, work)
            return
        with when(coil.equals(0)):
            for layer in span(sets):
                rows.read(plane_of(s, layer), tile, own + layer * pitch)
        for layer in () if form.tiled else span(sets):
            rows.read((s % map_slices * sets + layer) * coils + coil, tile, sensitivity(s, coil, tile, layer), maps)
        pairs = [(own + layer * pitch, sensitivity(s, coil, tile, layer)) for layer in range(sets)]
        for j in map(Lanes, span(0, width * LANES, LANES)):
            first, *others = (product(image[j], weights[j]) for image, weights in pairs)
            work[j] = sum(others, first)

    def leave(work: Array, s: Value, coil: Value, tile: Value, own: Array) -> None:
        if maps is None:
            rows.write(s, tile, work)
            return
        with when(coil.equals(0)):
            clear(own, 0, sets * pitch)
        pairs = [(own + layer * pitch, sensitivity(s, coil, tile, layer)) for layer in range(sets)]
        for j in map(Lanes, span(0, width * LANES, LANES)):
            for result, weights in pairs:
                result[j] += product(work[j], weights[j], conjugate=True)
        with when(coil.equals(coils - 1)):
            for layer in span(sets):
                rows.write(plane_of(s, layer), tile, own + layer * pitch)

    def change_columns(s: Value, coil: Value) -> None:
        for number in span((along.length + (PAIRS - 1)) // PAIRS):
            for tile in span(tiles):
                transpose(plane + (tile * pitch + number * PAIRS * LANES), LANES, column + tile * PAIRS * LANES, LANES)
            clear(column, tiles * PAIRS * LANES, down.length * LANES)
            transform(column, down)
            change(column, s, coil, number)
            transform(column, down, inverse=True)
            for tile in span(tiles):
                transpose(column + tile * PAIRS * LANES, LANES, plane + (tile * pitch + number * PAIRS * LANES), LANES)

    for s in span(slices):
        for top in span(0, tiles, strip):
            for coil in span(coils):
                for at in span(strip):
                    enter(plane + at * pitch, s, coil, top + at, images + at * sets * pitch)
                    clear(plane + at * pitch, width * LANES, pitch)
                    transform(plane + at * pitch, along, ahead=following(s, coil, top + at, 0))
                if form.lines:
                    change(plane, s, coil, top)
                else:
                    change_columns(s, coil)
                for at in span(strip):
                    transform(plane + at * pitch, along, inverse=True, ahead=following(s, coil, top + at, sets - 1))
                    leave(plane + at * pitch, s, coil, top + at, results + at * sets * pitch)


class _Rows:
    """Turns PAIRS rows of the source into a tile, and a tile into rows of the result."""

    def __init__(self, journey: Journey, form: Form, memory: Array) -> None:
        self.journey, self.memory, self.repeat = journey, memory, 1 + form.real
        self.length = 2 * journey.width
        self.pitch = (self.length + (LANES - 1)) // LANES * LANES

    def read(self, plane: Value, tile: Value, target: Array, maps: Array | None = None) -> None:
        """From the source, or from `maps`."""
        live, start = self._place(plane, tile)
        for row in span(live):
            for j in vectors(self.length):
                if maps is None:
                    values = self.journey.source.load(plane, start + row * self.length, j, self.repeat)
                    values = alternating(values, target.splat(0)) if self.repeat == 2 else values
                else:
                    values = (maps + (start + row * self.length))[j]
                (self.memory + row * self.pitch)[j.whole()] = values
        clear(self.memory, live * self.pitch, PAIRS * self.pitch)
        for k in span(0, self.pitch, LANES):
            transpose(self.memory + k, self.pitch, target + k * PAIRS, LANES)

    def write(self, plane: Value, tile: Value, source: Array) -> None:
        live, start = self._place(plane, tile)
        for j in span(0, self.pitch, LANES):
            transpose(source + j * PAIRS, LANES, self.memory + j, self.pitch)
        for row in span(live):
            target = self.journey.out.repeated(self.repeat) + (start + row * self.length)
            for k in vectors(self.length):
                target[k] = (self.memory + row * self.pitch)[k.whole()]

    def _place(self, plane: Value, tile: Value) -> tuple[Value, Value]:
        height = self.journey.height
        return smaller(height - tile * PAIRS, PAIRS), (plane * height + tile * PAIRS) * self.length
