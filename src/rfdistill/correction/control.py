"""The other cheap alternative: go on training the teacher, for all that the corrections have spent."""

from rfdistill.correction.budget import TRAINING_PASSES
from rfdistill.correction.context import SearchContext
from rfdistill.distill.flow_module import FlowModule
from rfdistill.settings.recipe import TrainingRecipe

_MOVE = 0.056  # the rate, as the share by which a first step changes the velocity


def train_control(bench: SearchContext, name: str) -> None:
    """With the optimiser that the corrections have, and a rate that is measured as theirs are."""
    stream = bench.streams.training_stream(name)
    each = TRAINING_PASSES * stream.batch_size
    spent = sum(cost.passes for cost in bench.costs if not (bench.settings.earlier and cost.stage == "search sampler"))
    steps = max(1, round(spent / each))
    recipe = TrainingRecipe(steps, _MOVE / bench.lr_sensitivity("muon"), 20, 1.0, 0.99, "muon")
    if bench.settings.earlier:  # it may be half done
        fold = bench.settings.fold
        recipe = TrainingRecipe(
            steps, fold.lr * min(1.0, 16 / bench.teacher.width) ** 0.5, fold.warmup, fold.decay, fold.ema
        )

    def module() -> FlowModule:
        return FlowModule(
            bench.teacher.with_precision(bench.precision).clone(), seed=stream.key, afresh=False, **recipe.as_kwargs()
        )

    bench.train(name, module, stream, steps * each)
