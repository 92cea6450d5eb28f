"""The glossary of the HTML reports and the model card, each of which defines only the terms that it uses."""

import re
from dataclasses import dataclass


@dataclass(frozen=True)
class Term:
    """One glossary entry. A page uses it if `pattern` matches its text, or else if `name` stands there as a word."""

    name: str
    definition: str
    pattern: str | None = None

    def occurs_in(self, text: str) -> bool:
        return re.search(self.pattern or rf"\b{re.escape(self.name)}\b", text) is not None


_SCORES = (
    Term(
        "risk",
        "The mean squared error of the predicted velocity, which is the flow matching loss. It is measured on test "
        "data unless it says validation. Lower is better.",
    ),
    Term("excess risk", "The risk above that of the true velocity field."),
    Term(
        "FD",
        "Fréchet distance between Gaussians fitted to the features of generated and of real examples. Lower "
        "is better, and only values in the same features compare. With the published Inception weights, it is the FID.",
        pattern=r"\bFI?D\b",
    ),
    Term("Feature-FD", "FD in the last hidden layer of a small classifier that was trained on the training examples."),
    Term(
        "KID",
        "Kernel Inception distance, here in the table's features. Lower is better. Unlike FD it is unbiased, so it can "
        "be negative.",
    ),
    Term(
        "precision, recall",
        "The share of samples that lie near real examples, and of real examples that lie near samples. Higher is "
        "better. They use the table's features, where papers use VGG-16.",
        pattern=r"\brecall\b",
    ),
    Term("accuracy", "The share of samples that the classifier assigns to the class that they were generated for."),
    Term(
        "condition fit",
        "The distance from the centre of a condition's samples to its real example, over that to another example. "
        "Lower is better, and 1 means that the condition is ignored.",
    ),
    Term(
        "variety",
        "The spread of the samples for one condition, over the real example's distance from their centre. At 1 they "
        "vary as real examples do, and at 0 they have collapsed.",
    ),
    Term(
        "energy",
        "The energy score of the samples a and b for one condition or label, against its real example y: "
        "E‖a − y‖ − ½E‖a − b‖. Lower is better. Ignoring the condition, collapsing and spreading too far all raise it.",
    ),
    Term("metric", "The mean of the user's own score, eval.metric, over its trials. Higher is better."),
    Term(
        "floor",
        "The score of as many other real examples against the same reference. FD is biased upwards at any finite "
        "sample size, so read it against its floor and not against 0.",
    ),
    Term(
        "beyond noise",
        "A difference of more than two of its standard errors. A smaller one is within noise.",
        pattern=r"\b(beyond|within) noise\b",
    ),
    Term("W₂²", "Squared 2-Wasserstein distance to the data. Sliced, it is averaged over projections onto lines."),
    Term("MMD²", "Squared maximum mean discrepancy, a kernel distance between samples and data."),
    Term(
        "NFE",
        "Number of function evaluations. Here it counts the sampler's steps, each of which may take several network "
        "calls.",
    ),
    Term(
        "network calls",
        "Forward passes needed to generate one sample. A mixture of two networks doubles them, and so does guidance "
        "at the times where it applies.",
        pattern=r"\bcalls\b",
    ),
    Term(
        "start",
        "The time to which the closed-form flow of a Gaussian carries the noise, before the first network call.",
        pattern=r", start \d",
    ),
    Term("shift", "Above 1, it moves the sampler's steps towards the noise, as in diffusers.", pattern=r", shift \d"),
)

_SELF_DISTILLATION = (
    Term("teacher", "The model before any correction, with velocity field v."),
    Term(
        "scale a",
        "The factor on a trained network's output that gives the teacher. Below 1, it weakens it as a stress test.",
        pattern=r"\ba = |\bscale a\b",
    ),
    Term("pd", "Pure distillation: a student, v_pd, that is fitted to the teacher's velocities instead of the data."),
    Term(
        "ξ",
        "The weight of a second model, the student v_pd, in the mixture v + ξ(v_pd − v): 0 is the teacher, 1 the "
        "student, and a negative ξ steps away from it. ξ̂ is its estimate, and ξ* the value of least true risk.",
        pattern="ξ",
    ),
    Term("sd", "Self-distillation: the mixture of teacher and student, with the ξ of least validation risk."),
    Term("sd_clipped", "The mixture with ξ clipped to the range from 0 to 1."),
    Term("sd_time", "The mixture with a separate ξ in each bin of the time t."),
    Term("sd_student", "One network fitted to (1 − ξ̂) × the data's velocity + ξ̂ × the teacher's, in place of two."),
    Term("sd_refit", "One ridge model fitted to (1 − ξ) × the data's velocity + ξ × the teacher's, with ξ by time."),
    Term("sd_oracle", "The mixture with ξ*, which needs the true data distribution."),
    Term("sd_gcv", "The mixture with the ξ that GCV chooses."),
    Term("GCV", "Generalised cross-validation: an estimate of a ridge model's test risk from its training data alone."),
    Term("λ", "The penalty of ridge regression."),
    Term("d/N", "The dimension of the data over the number of training points."),
    Term("probe", "The network with its last layer refitted by ridge regression and self-distilled, in closed form."),
    Term("finetune", "A control: the teacher, trained further on the data for as long as the correction took."),
    Term("rescaled", "A control: the teacher's velocity times one scalar, which is fitted on validation data."),
)

_IMPROVE = (
    Term(
        "best_sampler",
        "The unchanged teacher under the sampler, shift and start that score best on validation data, at the same "
        "number of network calls.",
        pattern=r"\bbest[_ ]sampler\b",
    ),
    Term("original", "The model as its owner samples it today: their weights, their sampler and their steps."),
    Term("improved", "What rfdistill improve exports. If no training was confirmed, it has the teacher's weights."),
    Term(
        "margin",
        "The loss that counts as none: a tenth of the original's excess FD plus 0.2% of the features' "
        "variance, 1% of its energy score, or eval.metric_margin.",
    ),
    Term(
        "judge",
        "A feature extractor in which FD is scored. Judges choose among samplers and checkpoints on validation data, "
        "and none is trained on.",
        pattern=r"\bjudges?\b",
    ),
    Term(
        "gain",
        "A model's FD over that of best_sampler, as a geometric mean over the judges. Below 1 is better.",
        pattern=r"(?s)\bgain\b.*\bjudges?\b",  # on a page without judges, the word has its everyday meaning
    ),
    Term(
        "directions",
        "A stage that steps away from weaker models, with ξ chosen by validation FD: an early checkpoint (early), "
        "a briefly trained student (short), or the teacher fine-tuned on its own samples (self_sample).",
        pattern=r"\b(directions|self_sample)\b",
    ),
    Term(
        "fitted steps",
        "The stage solver: a sampler whose coefficients are fitted to the teacher's paths. It changes no weight.",
        pattern=r"\bfitted steps?\b|\bfit solver\b",
    ),
    Term(
        "paths",
        "Where many of the teacher's steps take a noise. The stage of that name fine-tunes the network until its "
        "own few steps land on them.",
    ),
    Term(
        "matching",
        "A stage that descends FD by backpropagating through the sampler, in features that are no judge's.",
    ),
    Term(
        "own features",
        "Statistics of the frozen teacher's hidden layers. Matching trains on them if no pretrained network fits.",
        pattern=r"\bown features\b|\(own\)",
    ),
)


def find_terms(text: str) -> list[Term]:
    """Return the glossary entries that `text` uses, in the glossary's order."""
    return [term for term in (*_SCORES, *_SELF_DISTILLATION, *_IMPROVE) if term.occurs_in(text)]
