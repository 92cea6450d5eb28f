import pytest
from diffusers import DDPMPipeline, FlowMatchEulerDiscreteScheduler, UNet2DModel
from support.commands import IMPROVE, SHARED, by_method, loaded, refusal, results, rfdistill, untrained

from rfdistill import load_model
from rfdistill.commands import improve as stages
from rfdistill.models import folders
from rfdistill.models.convention import Convention

ARGUMENTS = [*IMPROVE, "eval.samples=300"]


@pytest.fixture
def improve(finished, tmp_path):
    def run(*overrides, out=tmp_path):
        rfdistill("improve", *loaded(finished, *ARGUMENTS), f"out={out}", *overrides)
        return results(out)

    return run


def assert_teacher_is_returned(finished, out):
    rows = by_method(out)
    assert rows["improved"] == rows["teacher"] | {"method": "improved"}
    assert folders.load(out / "model").digest == folders.load(finished / "teacher").digest
    assert "exported unchanged" in (out / "model/README.md").read_text()


def test_it_exports_one_better_network_with_a_control_of_equal_compute(improve, tmp_path):
    details = improve()["improve"]
    rows = by_method(tmp_path)
    assert details["accepted"] and details["xi"].keys() == {"early", "short", "self_sample"}
    assert rows["improved"]["fd"] < rows["teacher"]["fd"]
    assert rows["improved"]["network_calls"] == 4 and load_model(tmp_path).field.calls == 1
    *spent, control = (cost["passes"] for cost in details["costs"])
    assert control == pytest.approx(sum(spent), rel=0.01)


def test_a_direction_that_cannot_help_gets_the_teacher_back(improve, finished, tmp_path):
    details = improve("improve.directions=[early]", f"improve.early={finished}/teacher", "improve.control=false")
    assert details["improve"]["xi"] == {"early": 0}
    assert_teacher_is_returned(finished, tmp_path)


def test_a_step_that_only_looked_good_fails_its_confirmation(improve, finished, tmp_path, monkeypatch):
    monkeypatch.setattr(stages.Search, "along", lambda self, name, at, start: (-60.0, start))
    details = improve("improve.directions=[self_sample]", "improve.control=false")["improve"]
    assert details["confirmation"]["fd"] > details["confirmation"]["teacher_fd"]
    assert_teacher_is_returned(finished, tmp_path)


@pytest.mark.slow
def test_it_resumes_to_the_same_result(improve, tmp_path, monkeypatch):
    straight = improve("improve.control=false", out=tmp_path / "straight")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(stages, "_confirm", lambda *_: 1 / 0)
        improve("improve.control=false", out=tmp_path / "resumed")
    resumed = improve("improve.control=false", out=tmp_path / "resumed")
    assert resumed["rows"] == straight["rows"] and resumed["improve"]["trials"] == straight["improve"]["trials"]


@pytest.mark.slow
def test_a_pipeline_in_diffusers_convention_comes_back_as_one_from_its_final_weights(tmp_path, capsys):
    theirs = ["teacher.convention=data_to_noise", "teacher.time_scale=100"]
    rfdistill("train", *SHARED, *theirs, "teacher.conditional=false", f"out={tmp_path}/trained")
    unet = UNet2DModel.from_pretrained(tmp_path / "trained/teacher")
    DDPMPipeline(unet, FlowMatchEulerDiscreteScheduler()).save_pretrained(tmp_path / "mine")

    command = [
        "improve",
        *untrained(*ARGUMENTS),
        f"teacher.path={tmp_path}/mine",
        "improve.control=false",
        f"out={tmp_path}/run",
    ]
    assert " ".join(theirs) in refusal(capsys, *command, "teacher.convention=noise_to_data")
    rfdistill(*command)
    assert results(tmp_path / "run")["improve"]["xi"].keys() == {"short", "self_sample"}
    assert isinstance(DDPMPipeline.from_pretrained(tmp_path / "run/model").unet, UNet2DModel)
    assert folders.load(tmp_path / "run/model").convention == Convention("data_to_noise", 100)
