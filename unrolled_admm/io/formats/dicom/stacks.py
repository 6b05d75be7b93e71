"""Split a series into stacks of one kind, one echo and one orientation, and put each in order."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from unrolled_admm.io.formats.dicom.content import LOCALISER
from unrolled_admm.io.formats.dicom.frames import Frame

Key = TypeVar("Key", bound=Hashable)
_SAME_VIEW = np.cos(np.radians(40))  # the stacks of a spine are tilted against each other
_MOST_VIEWS = 3


class Place(NamedTuple):
    """A stack's place in its series. View 1 is the size and orientation of most images."""

    view: int
    echo: int
    kind: str


def grouped(frames: Iterable[Frame], key: Callable[[Frame], Key]) -> dict[Key, list[Frame]]:
    """The frames of each value of `key`, in order of appearance."""
    groups = defaultdict(list)
    for frame in frames:
        groups[key(frame)].append(frame)
    return dict(groups)


def split_series(frames: list[Frame]) -> dict[Place, list[Frame]]:
    """The stacks of one series, in order of view and echo."""
    stacks = {}
    for view, members in enumerate(_views(frames), 1):
        for echo, same_echo in enumerate(_echoes(members), 1):
            for kind, stack in grouped(same_echo, lambda frame: frame.kind).items():
                stacks[Place(view, echo, kind)] = _in_order(stack)
    return stacks


def _views(frames: list[Frame]) -> list[list[Frame]]:
    directions: list[tuple[float, ...]] = []

    def direction(frame: Frame) -> int:
        if frame.normal is None:
            return 0
        for number, other in enumerate(directions):
            if abs(np.dot(frame.normal, other)) > _SAME_VIEW:
                return number
        directions.append(frame.normal)
        return len(directions) - 1

    views = grouped(frames, lambda frame: (frame.kind == LOCALISER, frame.size, direction(frame)))
    if len(directions) > _MOST_VIEWS:  # one stack that turns about an axis
        views = grouped(frames, lambda frame: (frame.kind == LOCALISER, frame.size, 0))
    return sorted(views.values(), key=lambda view: (view[0].kind == LOCALISER, -len(view)))


def _echoes(frames: list[Frame]) -> list[list[Frame]]:
    """By their numbers, or else by their times. A time that only differs from slice to slice is no second echo."""
    echoes: dict[Any, list[Frame]] = grouped(frames, lambda frame: frame.echo[0])
    places = grouped(frames, lambda frame: (frame.kind, frame.depth, frame.corner)).values()
    if len(echoes) == 1 and any(len({frame.echo[1] for frame in place}) > 1 for place in places):
        echoes = grouped(frames, lambda frame: frame.echo[1])
    return [echoes[key] for key in sorted(echoes)]


def _in_order(frames: list[Frame]) -> list[Frame]:
    """Files by position, then by instance number. A file's frames stay in their order, unless that is interleaved."""
    is_located = all(frame.depth is not None for frame in frames)
    files = list(grouped(frames, lambda frame: frame.pixels.file).values())
    for members in files if is_located else ():
        depths = [frame.depth or 0.0 for frame in members]
        if len(set(depths)) == len(depths) and depths != sorted(depths, reverse=True):
            members.sort(key=lambda frame: frame.depth or 0.0)
    files.sort(key=lambda members: ((members[0].depth or 0.0) * is_located, members[0].instance))
    return [frame for members in files for frame in members]
