"""Lifetimes on two or three axes."""

import jax

from jaxwarranty.errors import InputError
from jaxwarranty.model.copulas import Copula, Independent
from jaxwarranty.model.lifetime import Lifetime, Univariate
from jaxwarranty.model.part import Number, part


class Joint(Lifetime, kind="joint"):
    """S(t, u) = C(S_age(t), S_usage(u)). `cycles` adds a third axis, such as landings."""

    age: Univariate = part(Univariate)
    usage: Univariate = part(Univariate)
    copula: Copula = part(Copula, default=Independent())
    cycles: Univariate | None = part(Univariate, default=None)

    def check_structure(self) -> None:
        if self.axes > self.copula.max_axes:
            raise InputError(
                f"the {self.copula.kind} copula joins two axes only; "
                "with cycles, use independent or lu-bhattacharyya"
            )

    @property
    def margins(self) -> tuple[Univariate, ...]:
        return (self.age, self.usage) + (() if self.cycles is None else (self.cycles,))

    @property
    def axes(self) -> int:
        return len(self.margins)

    def margin(self, axis: int) -> Univariate:
        return self.margins[axis]

    def log_survival(self, *point: Number) -> jax.Array:
        pairs = zip(self.margins, point, strict=True)
        return -self.copula.joint_hazard(*(margin.cumulative_hazard(x) for margin, x in pairs))
