"""Loading a model that is no export of ours, to be sampled as its owner samples it."""

import logging
from dataclasses import fields
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from rfdistill.errors import require
from rfdistill.models.exported import FlowModel
from rfdistill.models.prompted import PipelineRequest, load_pipeline
from rfdistill.models.stock_schedulers import PIPELINE_STEPS, build_owner_sampling
from rfdistill.models.teacher import LoadedModel
from rfdistill.models.without_data import read_without_data
from rfdistill.runtime.hardware import PrecisionConfig, choose_dtype
from rfdistill.settings.commands import SampleSettings
from rfdistill.settings.data import DataSettings
from rfdistill.settings.teacher import TeacherSettings
from rfdistill.storage.cache import Cache

log = logging.getLogger(__name__)


_UNTRAINED = {"steps": 1, "lr": 1.0, "warmup": 0, "decay": 0.0, "ema": 0.0, "conditional": True}
_UNSET = {"convention": None, "time_scale": None, "extra_classes": 0, "check": True}


def load_foreign_model(settings: SampleSettings, device: torch.device) -> FlowModel:
    """Load `settings.model` as `teacher.path` with `data=none`, or as a pipeline if there are `conditions` for it."""
    keys, path = settings.teacher or {}, Path(settings.model).expanduser()
    for key in keys:
        require(key in {field.name for field in fields(TeacherSettings)}, f"teacher.{key} is no setting: correct it.")
    code = {"path": settings.model, "network": settings.network, "args": settings.args, "call": settings.call}
    values: dict[str, Any] = _UNTRAINED | _UNSET | code | keys
    teacher = TeacherSettings(**values)
    if settings.conditions:
        options = (teacher.options or {}) | ({"guidance_scale": settings.guidance} if settings.guidance else {})
        with TemporaryDirectory() as scratch:
            request = PipelineRequest(options, settings.nfe, check=teacher.check)
            model = load_pipeline(path, request, Cache(Path(scratch)), device)
    else:
        model = LoadedModel.load(path, teacher, device)
    data = DataSettings("none", None, None, None, None, split_seed=0, flips=False, max_pixels=1, shape=settings.shape)
    network, blanks = read_without_data(model, teacher, data)
    steps, space = settings.nfe or PIPELINE_STEPS, model.space_for(network)
    sampling = network.adapter.get_own_sampling(network)
    sampling = sampling or build_owner_sampling(network, model.scheduler, steps, settings.guidance or 1.0)
    log.info("%s is no export of rfdistill. Its own sampler is %s.", settings.model, sampling)
    return FlowModel(
        field=network.with_precision(PrecisionConfig(choose_dtype(settings.precision, device))),
        shape=blanks.train.shape,
        classes=blanks.classes if network.is_conditional else None,
        device=device,
        **{key: getattr(sampling, key) for key in ("nfe", "sampler", "shift", "guidance", "solver")},
        has_null=network.has_null_class,
        conditioning=network.conditioning,
        space=space,
        point_shape=tuple(space.encode(blanks.train[:1].read()[0]).shape[1:]),
    )
