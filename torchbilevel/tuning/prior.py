"""Choosing between priors, and the slices on which each is tuned."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchbilevel.geometry import Geometry
from torchbilevel.objectives.priors import Prior
from torchbilevel.solving import slabs
from torchbilevel.solving.problem import Problem
from torchbilevel.solving.settings import Settings, updated
from torchbilevel.tuning import choice, held_back
from torchbilevel.tuning.weight import Search


class Tuned(NamedTuple):
    settings: Settings
    searched: Search | None
    prior: Prior
    images: Tensor | None = None  # of the sample's own slices, if the search was made on those


def tune(
    sample: Problem,
    slab: Callable[[Prior], Problem],
    geometry: Geometry,
    given: Settings,
    rival: Prior | None,
    progress: Callable[[], object],
) -> Tuned:
    """``sample`` has a few separate slices, and ``slab`` reads some neighbouring ones.

    ``rival`` is a prior across slices, which is taken if it is clearly better than the sample's.
    """
    prior = sample.prior
    if slabs.is_needed(geometry, prior):
        return Tuned(*choice.choose(sample, given, progress, slab(prior)), prior)
    if rival is not None and held_back.mask(sample.geometry).any():
        together = slab(rival)
        settings, coupled = choice.choose(sample, given, progress, together)
        # The slab's outer slices lack neighbours that they will have.
        inner = slice(len(together.sinograms) // 4, -(len(together.sinograms) // 4))
        alone = together.slices(inner).replace(prior=prior)
        _, single = choice.choose(sample, updated(given, margin=settings.margin), progress, alone)
        if coupled and single and held_back.is_clearly_better(coupled.missed[inner], single.missed):
            return Tuned(settings, coupled, rival)
    settings, searched = choice.choose(sample, given, progress)
    return Tuned(settings, searched, prior, searched.image if searched else None)
