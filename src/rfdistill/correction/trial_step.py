"""A stand-in for the training step of `improve` that needs the most memory, to try before anything is fitted."""

from dataclasses import replace

import torch
from torch import Tensor

from rfdistill.correction.matching import sample_with_sparse_backprop
from rfdistill.correction.place_features import extract_places
from rfdistill.correction.teacher_features import LayerStatistics
from rfdistill.models.network import Network
from rfdistill.runs.inputs import RunInputs


def compute_hungriest_loss(inputs: RunInputs, network: Network, count: int) -> Tensor:
    """Return a loss on `count` samples of `network`, through the sampler and the features that matching trains on.

    `paths` and `spans` keep the activations of no more calls than that.
    """
    noise = torch.zeros(count, *inputs.point_shape, device=network.device)
    sampling = replace(inputs.samplings[0], start=0.0)
    samples = sample_with_sparse_backprop(network, noise, network.make_stand_in(noise), sampling, ())
    outputs = [samples]
    for maps in inputs.matched.values():
        if maps:
            outputs += extract_places(maps, inputs.space, samples)
        else:
            outputs.append(LayerStatistics.from_teacher(inputs.teacher, inputs.space, inputs.point_shape)(samples))
    return torch.stack([output.sum() for output in outputs]).sum()
