"""The bundled plants. Each module has `model()`, `controller()` and `scenario()`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any

from recede.cases import (
    batch_reactor,
    cart_pole,
    chain,
    coupled_columns,
    ldpe,
    magnetic_spring,
    semibatch_reactor,
    series_cstr,
    solar_collector,
)

if TYPE_CHECKING:
    from recede.control import MPC

__all__ = [
    "batch_reactor",
    "cart_pole",
    "chain",
    "coupled_columns",
    "ldpe",
    "magnetic_spring",
    "semibatch_reactor",
    "series_cstr",
    "solar_collector",
]


@dataclass(frozen=True)
class Case:
    """A closed loop that is ready to run: `simulate(case.controller(), **case.scenario())`."""

    name: str
    summary: str
    controller: Callable[..., MPC | None]
    scenario: Callable[[], dict[str, Any]]
    show: tuple[str, ...]
    """The names worth plotting."""
    variants: Mapping[str, Callable[[], dict[str, Any]]]
    """Loops to compare: each gives arguments of `simulate`, `mpc` among them, to lay over the scenario."""
    compare_by_default: bool


def _case(name: str, module: ModuleType) -> Case:
    return Case(
        name,
        module.SUMMARY,
        module.controller,
        module.scenario,
        module.SHOW,
        getattr(module, "VARIANTS", {}),
        getattr(module, "COMPARE_BY_DEFAULT", False),
    )


CASES = {
    case.name: case
    for case in (
        _case("coupled-columns", coupled_columns),
        _case("cart-pole", cart_pole),
        _case("chain", chain),
        _case("ldpe", ldpe),
        _case("solar-collector", solar_collector),
        _case("series-cstr", series_cstr),
        _case("magnetic-spring", magnetic_spring),
        _case("batch-reactor", batch_reactor),
        _case("semibatch-reactor", semibatch_reactor),
    )
}
