"""A network with any mix of real habits is read rightly, or ends in a message whose advice works."""

import re

import pytest
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser
from support.builders import DIGIT_LABELS, DIGIT_POINTS, make_data_settings, make_teacher_settings
from support.habits import Habits
from support.user_networks import ExtraDictMlp

from rfdistill.data.sources import load_splits
from rfdistill.errors import UserError
from rfdistill.models.call import CallSpec
from rfdistill.models.detect.candidates import list_candidates
from rfdistill.models.teacher import LoadedModel, resolve_teacher
from rfdistill.models.trainability import check_trainable
from rfdistill.storage.cache import Cache

pytestmark = pytest.mark.filterwarnings("ignore:.*weight_norm.*:FutureWarning")


@pytest.fixture(scope="module")
def digit_splits(tmp_path_factory):
    return load_splits(make_data_settings(), Cache(tmp_path_factory.mktemp("cache")))


@pytest.fixture
def read(tmp_path, trunks, digit_splits):
    """Return a function that writes a network with some habits, and reads it as a command does."""

    def run(habits, **overrides):
        habits.write(tmp_path, trunks[habits.has_labels])
        network = f"{tmp_path}/net.py:Net"
        settings = make_teacher_settings(path=str(tmp_path / "net.pt"), network=network, **overrides)
        model = LoadedModel.load(tmp_path / "net.pt", settings, torch.device("cpu"))
        teacher = resolve_teacher(model, settings, digit_splits, checked=False)
        check_trainable(teacher, (1, 8, 8), through_input=True)
        return teacher

    return run


@torch.no_grad()
def assert_read_rightly(teacher, habits, trunks):
    """Compare the teacher's velocity with the trunk's own, on the whole path."""
    t, labels = torch.linspace(0, 1, 20), DIGIT_LABELS[:20]
    noise = torch.randn(20, 1, 8, 8, generator=torch.Generator().manual_seed(1))
    x = torch.lerp(noise, DIGIT_POINTS[:20], t[:, None, None, None])
    expected = trunks[habits.has_labels].velocity(x, t, labels if habits.has_labels else None)
    tolerance = 0.1 if habits.time in ("table", "whole numbers") else 1e-3  # those round the time
    torch.testing.assert_close(teacher(x, t, labels), expected, atol=tolerance, rtol=0)
    assert teacher.is_conditional == habits.has_labels


def read_advice(error, folder):
    """Return the `teacher.call` that a message advises, as Hydra parses it, or else the owner's function."""
    if pasted := re.search(r"teacher\.call=\[[^]]*\]", error.message):
        return OverridesParser.create().parse_overrides([pasted[0]])[0].value()
    assert "teacher.call=call.py:call" in error.message and error.listing.count("\n") == 2, error
    return f"{folder}/net.py:call"


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 24))])
def test_a_random_mix_of_habits_is_read_rightly_by_following_the_messages(read, trunks, tmp_path, seed):
    habits, call, messages = Habits.draw(seed), None, []
    while True:
        try:
            teacher = read(habits, call=call)
            break
        except UserError as error:
            messages.append(error.message)
            assert len(messages) < 3, (habits, messages)
            call = read_advice(error, tmp_path)
    assert_read_rightly(teacher, habits, trunks)


@pytest.mark.parametrize(
    ("habits", "message", "advice"),
    [
        (Habits(knob="guidance off"), "labels change nothing.*argument knob", ["x", "t", "y", "knob:1.0"]),
        (Habits(knob="drops labels"), "Two equal calls.*argument knob", ["x", "t", "y", "knob:0.0"]),
        (Habits(labels="absent", second_time=True), "what to pass for r", ["x", "t", "t"]),
    ],
    ids=["guidance off", "drops labels", "second time"],
)
def test_a_message_names_the_argument_and_its_value(read, tmp_path, habits, message, advice):
    with pytest.raises(UserError, match=message) as raised:
        read(habits)
    assert read_advice(raised.value, tmp_path) == advice


def test_the_printed_function_runs_as_it_is(read, trunks, tmp_path):
    habits = Habits(time="column", labels="absent", second_time=True, output="second of two")
    with pytest.raises(UserError) as raised:
        read(habits)
    (tmp_path / "call.py").write_text(raised.value.listing)
    assert_read_rightly(read(habits, call=f"{tmp_path}/call.py:call"), habits, trunks)


def test_the_key_under_which_a_dictionary_takes_the_labels_is_found():
    candidates = list_candidates(ExtraDictMlp(labels=11), (1, 8, 8), 10, CallSpec())
    assert "[x,t,extra.label:y]" in [str(candidate.spec) for candidate in candidates if candidate.uses_labels]
