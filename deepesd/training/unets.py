"""U-Net and U-Net++ (Quesada-Chacón et al. 2022), and the upsampling end of `unet-full`."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from deepesd.training.architectures import DenseUNet, FullUNet, UNetArchitecture
from deepesd.training.data import TrainingData, site_rows_and_columns
from deepesd.training.downscaler import ACTIVATIONS, dense_output

_MOST_DOUBLINGS = 5
_FEWEST_MAPS = 16


def build_dense_unet(design: DenseUNet, data: TrainingData, outputs: int) -> tuple[nn.Module, nn.Module]:
    closing = replace(design, kernel_size=1, dropout=0, activation=design.last_activation or design.activation)
    body = nn.Sequential(
        UNet(design, data.inputs.shape[1:]),
        _unit(closing, design.filters[0], design.last_filters, norm=design.last_norm),
        nn.Flatten(),
    )
    features = math.prod(design.feature_shape(*data.inputs.shape[2:]))
    return body, dense_output(features, outputs * len(data.site_index), design.rank)


def build_full_unet(design: FullUNet, data: TrainingData, outputs: int) -> tuple[nn.Module, nn.Module]:
    height, width = data.inputs.shape[2:]
    body = UNet(design, data.inputs.shape[1:])
    return body, _upsampler(design, outputs, (height, width), site_rows_and_columns(data))


def _unit(design: UNetArchitecture, before: int, after: int, *, norm: bool = True) -> nn.Sequential:
    layers = nn.Sequential(nn.Conv2d(before, after, design.kernel_size, padding=design.kernel_size // 2))
    if norm:
        layers.append(nn.BatchNorm2d(after))
    layers.append(ACTIVATIONS[design.activation]())
    if design.dropout:
        layers.append(nn.Dropout2d(design.dropout))
    return layers


def _block(design: UNetArchitecture, before: int, after: int) -> nn.Sequential:
    return nn.Sequential(_unit(design, before, after), _unit(design, after, after))


class UNet(nn.Module):
    """Node (level, step) reads the upsampled node (level + 1, step - 1) and the earlier nodes of its level.

    U-Net++ (`nested`) has every such node, and U-Net only the last of each level.
    """

    def __init__(self, design: UNetArchitecture, input_shape: tuple[int, ...]) -> None:
        super().__init__()
        channels, height, width = input_shape
        levels, nested = design.levels, design.nested
        rows, columns = (-side % 2 ** (levels - 1) for side in (height, width))
        self.pad, self.crop = nn.ZeroPad2d((0, columns, 0, rows)), nn.ZeroPad2d((0, -columns, 0, -rows))
        self.pool = nn.MaxPool2d(2)
        widths = [design.filters[0] * 2**level for level in range(levels)]
        self.down = nn.ModuleList(map(partial(_block, design), [channels, *widths], widths))
        self.nodes = [
            (level, step)
            for step in range(1, levels)
            for level in range(levels - step)
            if nested or level + step == levels - 1
        ]
        self.up = nn.ModuleList(nn.ConvTranspose2d(widths[i + 1], widths[i], 2, 2) for i, _ in self.nodes)
        self.merge = nn.ModuleList(
            _block(design, widths[level] * (step + 1 if nested else 2), widths[level]) for level, step in self.nodes
        )

    def forward(self, predictors: Tensor) -> Tensor:
        by_level: list[list[Tensor]] = []
        for block in self.down:
            by_level.append([block(self.pool(by_level[-1][0]) if by_level else self.pad(predictors))])
        for (level, _), up, merge in zip(self.nodes, self.up, self.merge, strict=True):
            by_level[level].append(merge(torch.cat([up(by_level[level + 1][-1]), *by_level[level]], 1)))
        return self.crop(by_level[0][-1])


class PickSites(nn.Module):
    """(batch, maps, height, width) to (batch, maps, sites)."""

    pixels: Tensor

    def __init__(self, pixels: np.ndarray) -> None:
        super().__init__()
        self.register_buffer("pixels", torch.tensor(pixels), persistent=False)

    def forward(self, maps: Tensor) -> Tensor:
        return maps.flatten(2).index_select(2, self.pixels)


def _upsampler(design: FullUNet, outputs: int, grid: tuple[int, int], positions: np.ndarray) -> nn.Sequential:
    """Crop to the sites, double the resolution until it is theirs, and read each site's pixel.

    Going by position serves rotated grids and stations as well as a target aligned with the predictors.
    """
    cells = np.rint(positions).astype(int)
    sites_per_cell = np.unique(cells, axis=0, return_counts=True)[1].max()
    doublings = min(math.ceil(math.log(sites_per_cell, 4) - 1e-9), _MOST_DOUBLINGS)
    first, stop = np.maximum(cells.min(0) - 1, 0), np.minimum(cells.max(0) + 2, grid)
    (top, left), (bottom, right) = (-first).tolist(), (stop - grid).tolist()
    layers: list[nn.Module] = [nn.ZeroPad2d((left, right, top, bottom))]
    maps = design.filters[0]
    for _ in range(doublings):
        before, maps = maps, max(maps // 2, _FEWEST_MAPS)
        layers += [nn.ConvTranspose2d(before, maps, 2, 2), _unit(replace(design, dropout=0), maps, maps)]
    last = nn.Conv2d(maps, outputs, 1)
    for values in last.parameters():
        nn.init.zeros_(values)
    row, column = np.floor((positions - first + 0.5) * 2**doublings).astype(int).T
    pixels_in_row = (stop - first)[1] * 2**doublings
    return nn.Sequential(*layers, last, PickSites(row * pixels_in_row + column), nn.Flatten())
