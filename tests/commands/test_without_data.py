"""With `data=none`, a teacher's own samples stand in for data, and are drawn once."""

import numpy as np
import pytest
import torch
from support.commands import SMALL_IMPROVE, capture_error, read_results_json, run_cli, with_teacher_from

import rfdistill
from rfdistill.config.compose import compose_config
from rfdistill.config.convert import to_settings
from rfdistill.evaluation.evaluator import Evaluator
from rfdistill.flow.sampling import Sampling
from rfdistill.models.network import count_passes
from rfdistill.runs.inputs import load_inputs
from rfdistill.runs.streams import DataStreams
from rfdistill.settings.experiment import ExperimentSettings
from rfdistill.stages import Model, StageData
from rfdistill.stages.path_pool import PathSource

CPU = torch.device("cpu")


@pytest.fixture
def bare(finished_run, tmp_path):
    """Return a folder with the digits' teacher, and nothing of ours beside it."""
    for name in ("config.json", "diffusion_pytorch_model.safetensors"):
        (tmp_path / name).write_bytes((finished_run / "teacher" / name).read_bytes())
    return tmp_path


def test_the_drawn_examples_are_the_teachers_with_their_paths_and_cost_nothing_the_second_time(bare):
    keys = {"teacher.path": str(bare), "data.count": 40, "eval.samples": 10, "eval.nfe": 2, "trainer.precision": "32"}
    keys |= {"eval.features": ["classifier"]}
    settings = to_settings(ExperimentSettings, compose_config("improve", ["data=none"], keys, {}))
    inputs = load_inputs(settings, CPU)
    assert inputs.splits.sizes == {"train": 20, "validation": 20, "test": 10} and len(inputs.splits.classes) == 10
    teacher = Model(inputs.teacher, Sampling(2))
    data = StageData(DataStreams.from_settings(settings, inputs, CPU), inputs.space, None, teacher, teacher)
    with count_passes() as counter:
        assert load_inputs(settings, CPU).splits.train.digest == inputs.splits.train.digest
        batch = PathSource(data, teacher.sampling, "any", 6).draw(0)
    assert counter.passes < 100  # the checks alone
    path = Sampling(12, "multistep").record_path(inputs.teacher, batch.noise, batch.labels)
    torch.testing.assert_close(batch.points, path[:, [6, 12]], atol=0.02, rtol=0)
    # Validation takes an example's own noise and label, whichever rows it is given.
    examples = data.streams.splits.validation[np.array([7, 2, 11])]
    request = data.streams.request_again(examples, Sampling(12, "multistep"))
    evaluator = Evaluator(examples.shape, inputs.space, {}, None, inputs.cache, 2, CPU)
    again = torch.cat(list(evaluator.iter_samples(inputs.teacher, request)))
    torch.testing.assert_close(again.clamp(-1, 1), examples.read_points()[0], atol=0.01, rtol=0)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("teacher.convention=data_to_noise", "is not read rightly"),
        ("teacher.prediction=data", "is not read rightly"),
        ("teacher.pixels=[0,1]", "set teacher.pixels"),
        ("teacher.path=null", "add teacher.path"),
        ("data.root=somewhere", "has no effect on data=none"),
    ],
)
def test_a_reading_that_can_be_seen_to_be_wrong_stops_the_run(bare, override, message, capsys):
    assert message in capture_error(capsys, "improve", f"teacher.path={bare}", "data=none", override, "logger=none")


def test_sample_takes_a_model_that_is_no_export(bare, finished_run):
    run_cli("sample", f"model={bare}", "n=10", "nfe=3", "teacher.time_scale=1000", f"out={bare}/samples.npz")
    teacher = rfdistill.models.formats.folders.load_network(finished_run / "teacher")
    expected = rfdistill.FlowModel(teacher, (1, 8, 8), list("0123456789"), 3, CPU).sample(10)
    np.testing.assert_array_equal(np.load(bare / "samples.npz")["arr_0"][..., 0], expected[:, 0])


@pytest.mark.slow
def test_improve_counts_the_drawn_examples_and_is_never_better_than_its_reference(finished_run, tmp_path, capsys):
    sizes = [*with_teacher_from(finished_run, *SMALL_IMPROVE), "data=none", "eval.samples=100", f"out={tmp_path}"]
    run_cli("improve", *sizes, "improve.budget=12000")
    assert "The reference is the teacher's own samples" in capsys.readouterr().out
    results = read_results_json(tmp_path)
    costs = {cost["stage"]: cost["passes"] for cost in results["improve"]["costs"]}
    assert costs["draw examples"] == 4800 and sum(costs.values()) < 1.1 * 12_000
    assert results["improve"]["outcome"] != "better"
    for samples in (20, 150):
        run_cli("evaluate", f"run={tmp_path}", f"eval.samples={samples}", "logger=csv")
    sizes = {(row["samples"], row["reference"]) for row in read_results_json(tmp_path)["rows"]}
    assert sizes == {(20, 100), (100, 100), (150, 150)}
