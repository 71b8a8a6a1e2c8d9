"""MABNet: the layers of stack.py, which also describe themselves to the engine."""

from torchmlip.layers.freezing import FreezeTarget
from torchmlip.models.mabnet.planning import add_mabnet
from torchmlip.models.mabnet.stack import Stack
from torchmlip.plan.steps import Plan


class MABNet(Stack):
    def add_steps(self, plan: Plan, target: FreezeTarget) -> bool:
        return add_mabnet(plan, self, target)
