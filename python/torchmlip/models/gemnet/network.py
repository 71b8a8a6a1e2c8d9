"""GemNet: the layers of stack.py, which also describe themselves to the engine."""

from torchmlip.layers.freezing import FreezeTarget
from torchmlip.models.gemnet.planning import add_gemnet
from torchmlip.models.gemnet.stack import Stack
from torchmlip.plan.steps import Plan


class GemNet(Stack):
    def add_steps(self, plan: Plan, target: FreezeTarget) -> bool:
        return add_gemnet(plan, self, target)
