"""The control of `improve`: plain fine-tuning of the teacher, with as much compute as the corrections have spent."""

from rfdistill.correction.budget import TRAINING_PASSES
from rfdistill.correction.context import SearchContext
from rfdistill.distill.flow_module import FlowModule


def train_control(context: SearchContext, name: str) -> None:
    """Fine-tune a copy of the teacher on real images for the passes spent so far, and store it as `name`."""
    stream = context.streams.training_stream(name)
    recipe = context.plan_control(stream.batch_size)

    def build_module() -> FlowModule:
        network = context.make_trainable(context.refer_to("teacher").load()).clone()
        return FlowModule(network, seed=stream.key, afresh=False, **recipe.as_kwargs())

    context.train(name, build_module, stream, recipe.steps * TRAINING_PASSES * stream.batch_size)
