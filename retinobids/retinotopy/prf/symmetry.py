"""Places in the visual field that the stimuli always reach together, and so cannot tell apart."""

from collections.abc import Callable, Sequence
from math import gcd

import numpy as np

from retinobids.retinotopy.stimulus.apertures import FieldGrid, end_s, render_apertures
from retinobids.retinotopy.stimulus.blocks import Apertures, RunStimulus, Wedge

Reflection = Callable[[np.ndarray], np.ndarray]
MIRRORS: dict[str, Reflection] = {
    "left from right": lambda movie: movie[:, :, ::-1],
    "up from down": lambda movie: movie[:, ::-1],
    "upper right from lower left": lambda movie: movie.transpose(0, 2, 1),
    "upper left from lower right": lambda movie: movie[:, ::-1, ::-1].transpose(0, 2, 1),
}
# Symmetric movies still differ from their images by this share, through rounding to pixels.
TOLERANCE = 0.03
SAMPLED_FRAMES, SAMPLED_PIXELS = 100, 16


def rotational_symmetry(stimuli: Sequence[RunStimulus]) -> int:
    """Return how many positions around fixation are alike, as two are with two wedges."""
    blocks = [block for stimulus in stimuli for block in stimulus]
    counts = [block.wedges for block in blocks if isinstance(block, Wedge)]
    if any(isinstance(block, Apertures) for block in blocks):
        movies = _sampled_movies(stimuli)
        counts.append(2 if _unchanged(movies, lambda movie: movie[:, ::-1, ::-1]) else 1)
    return gcd(*counts) or 1


def mirror_symmetry(stimuli: Sequence[RunStimulus]) -> str | None:
    """Return what movies leave open, as bars that sweep along one axis do; None if nothing."""
    if any(isinstance(block, Wedge) for stimulus in stimuli for block in stimulus):
        return None
    movies = _sampled_movies(stimuli)
    return next((name for name, mirror in MIRRORS.items() if _unchanged(movies, mirror)), None)


def _sampled_movies(stimuli: Sequence[RunStimulus]) -> list[np.ndarray]:
    return [
        render_apertures(
            (block,),
            FieldGrid.uniform(block.width_deg / 2, SAMPLED_PIXELS),
            np.linspace(block.onset_s, end_s((block,)), SAMPLED_FRAMES, endpoint=False),
        )
        for stimulus in stimuli
        for block in stimulus
        if isinstance(block, Apertures)
    ]


def _unchanged(movies: Sequence[np.ndarray], reflect: Reflection) -> bool:
    changes = [movie - movie.mean(axis=0) for movie in movies]
    return all(((one - reflect(one)) ** 2).sum() <= TOLERANCE * (one**2).sum() for one in changes)
