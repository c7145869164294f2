"""Anderson's acceleration (Walker and Ni 2011) of several iterations at once."""

import numpy as np

from surveyrc.arrays import Floats, Ints, times

_REMEMBERED_STEPS = 4


class Anderson:
    """Mixes each one's last few images so as to make their steps least. Both come in parts, a row to each."""

    def __init__(self) -> None:
        self._history: list[list[Floats]] = []

    def mixed(self, images: list[Floats], steps: list[Floats]) -> list[Floats]:
        self._history = [*self._history[-_REMEMBERED_STEPS:], [*images, *steps]]
        if len(self._history) == 1:
            return [image.copy() for image in images]
        gaps = [
            np.stack([earlier[index] - last for earlier in self._history[:-1]], axis=1)
            for index, last in enumerate(self._history[-1])
        ]
        pairs = list(zip(gaps[len(images) :], steps, strict=True))
        gram = np.nan_to_num(sum(np.vecdot(gap[:, None], gap[:, :, None]) for gap, _ in pairs))
        sizes = np.sqrt(np.diagonal(gram, axis1=1, axis2=2)) + 1e-150
        square = gram / (sizes[:, None] * sizes[:, :, None]) + 1e-6 * np.eye(sizes.shape[1])
        reach = sum(np.vecdot(gap, step[:, None]) for gap, step in pairs) / sizes
        shares = times(np.linalg.inv(square), reach) / sizes
        return [
            image - (shares[:, None].astype(gap.dtype) @ gap)[:, 0]
            for image, gap in zip(images, gaps, strict=False)
        ]

    def keep(self, some: Ints) -> None:
        self._history = [[part[some] for part in entry] for entry in self._history]
