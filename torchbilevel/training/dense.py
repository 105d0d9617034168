"""Examples for the network that follows FBP, and its loss on a few of them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbilevel.learned.network import REACH, Network, noise_levels
from torchbilevel.learned.passes import noise_clues
from torchbilevel.projectors.filtered import fbp
from torchbilevel.training import scans
from torchbilevel.training.loss import loss
from torchbilevel.training.scans import Random, Scenes

_SCANS_OF_A_SCENE = 3


class Example(NamedTuple):
    stack: Tensor  # the slices round the middle one, or that alone
    noise: Tensor  # of the middle slice and of the next
    truth: Tensor


def examples(scenes: Scenes, random: Random, size: int) -> list[Example]:
    """A few scans of one scene."""
    slices, size = 2 * REACH + 1 if random.random() < 0.55 else 1, size * 3 // 4
    fine, made = scans.scene(scenes, random, slices, size), []
    for _ in range(_SCANS_OF_A_SCENE):
        views = 2 * round(size * scans.between(random, 0.2, 0.9))
        geometry = scans.scanner(random, size, views, is_complete=True)
        noise = scans.between(random, *((0.015, 0.2) if random.random() < 0.6 else (0.001, 0.4)))
        scan = scans.scanned(random, fine, geometry, noise)
        sinograms = scan.sinograms
        if slices > 1 and random.random() < 0.3:  # FDK interpolates between rows as well
            padded = torch.cat([sinograms[1:2], sinograms, sinograms[-2:-1]])
            sinograms = sinograms + random.uniform(0.03, 0.12) * padded.diff(2, 0)
        halves = (slice(0, None, 2), slice(1, None, 2))
        even, odd = (fbp(sinograms[:, half], geometry.subset(half)) for half in halves)
        middle = slice(slices // 2, slices // 2 + 2)
        made.append(Example((even + odd) / 2, (even - odd)[middle] / 2, scan.truth[slices // 2]))
    return made


def batch_loss(network: Network, chosen: list[Example], random: Random) -> Tensor:
    """On a square of each example, which is turned and mirrored at random."""
    side, parts = len(chosen[0].truth) * 2 // 3, []
    for stack, noise, truth in chosen:
        if random.random() < 0.15:
            stack, noise = stack[len(stack) // 2, None], noise[:1]
        stack = stack.flip(0) if random.random() < 0.5 else stack
        part = torch.cat(
            [stack.expand(2 * REACH + 1, -1, -1), noise.expand(2, -1, -1), truth[None]]
        )
        top, left = random.integers(len(truth) - side + 1, size=2)
        part = part[:, top : top + side, left : left + side].rot90(int(random.integers(4)), (1, 2))
        parts.append(part.mT if random.random() < 0.5 else part)
    stacks, noise, truths = torch.stack(parts).split([2 * REACH + 1, 2, 1], 1)
    has_floor = torch.from_numpy(random.random((len(chosen), 1, 1, 1)) < 0.9)
    levels = noise_levels(stacks[:, REACH], noise, has_floor=has_floor)
    return loss(
        stacks[:, REACH] + network(stacks, noise_clues(noise), levels), truths[:, 0], (1, 2)
    )
