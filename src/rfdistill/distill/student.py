"""The scaled teacher and the networks that learn from it: steps 3 and 5 of the paper's Algorithm 1.

The teacher is v = a·v_T for a trained network v_T (Section 5). A student is fitted to its targets, and its output is
then scaled too. The paper does not say that; it is the reading that reproduces its ξ (see docs/method.md).
"""

from dataclasses import dataclass

from rfdistill.distill.flow_module import FlowModule
from rfdistill.flow import keys
from rfdistill.models.lora import add_adapter
from rfdistill.models.network import Network
from rfdistill.runtime.hardware import PrecisionConfig
from rfdistill.settings.experiment import StudentSettings


@dataclass(frozen=True)
class StudentFactory:
    """Builds the Lightning modules that learn from the teacher v = `scale`·`base`, all with one recipe and seed."""

    base: Network
    scale: float
    settings: StudentSettings
    seed: keys.Key

    def build_distilled(self, xi: float, precision: PrecisionConfig) -> FlowModule:
        """Build a student of the targets (1 − ξ)u + ξ·v (Eq. 9). At ξ = 1 it is the pure-distilled v_pd (Eq. 8)."""
        from_scratch = self.settings.init == "scratch"
        network = self.base.reinitialize((self.seed[0], "student")) if from_scratch else self._copy_base()
        teacher = self.base.with_precision(precision)
        return self._build(network.with_precision(precision), teacher, xi=xi, from_scratch=from_scratch)

    def build_finetuned(self, precision: PrecisionConfig) -> FlowModule:
        """Build the paper's baseline: the scaled teacher, trained further on the true velocities (Eq. 2)."""
        return self._build(self._copy_base().with_precision(precision), None, xi=0.0, from_scratch=False)

    def pair_with_teacher(self, student: Network) -> FlowModule:
        """Return a module that holds a copy of the trained `student` and its teacher, for `XiSearch` to compare."""
        return self._build(student.clone(), self.base, xi=1.0, from_scratch=False)

    def _copy_base(self) -> Network:
        """Return the teacher's network with weights of its own to train: all of them, or those of an adapter."""
        return add_adapter(self.base, self.settings.lora, self.seed).clone()

    def _build(self, network: Network, teacher: Network | None, xi: float, from_scratch: bool) -> FlowModule:
        """Wrap `network` and `teacher` in a `FlowModule` with this factory's scales, recipe and seed."""
        return FlowModule(
            network,
            teacher,
            self.scale,
            xi=xi,
            student_scale=self.settings.scale,
            seed=self.seed,
            afresh=from_scratch,
            **self.settings.as_kwargs(),
        )
