from kfbench.basics.components import register
from kfbench.basics.values import Array
from kfbench.models.angles import WithAngles
from kfbench.models.base import System
from kfbench.models.functions import Affine, Identity
from kfbench.models.scope import Scope


@register("local_level")
class LocalLevel(WithAngles):
    """A level that wanders, observed with noise."""

    def build(self, scope: Scope) -> System:
        return System(("level",), Identity(1), Affine(scope.entries("C", [[1.0]])))


@register("local_trend")
class LocalTrend(WithAngles):
    """A level with a slope, both wandering. The state is [level, slope]."""

    def counted_in_rows(self) -> str:
        return "slope"

    def build(self, scope: Scope) -> System:
        A, C = scope.entries("A", [[1.0, 1.0], [0.0, 1.0]]), scope.entries("C", [[1.0, 0.0]])
        return System(("level", "slope"), Affine(A), Affine(C))

    def true_states(self, truth: Array, implied: str) -> Array | None:
        return truth if implied == "local_level" else None
