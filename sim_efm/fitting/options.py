"""What was asked of a fit."""

from collections.abc import Callable
from dataclasses import dataclass, field

from sim_efm.common.arrays import Array
from sim_efm.common.notes import Note
from sim_efm.design.dataset import Rows, Specification
from sim_efm.design.rows.dependence import Dependence
from sim_efm.search.bandwidth import Tick
from sim_efm.search.controls import Controls
from sim_efm.smoothing.kernels import Kernel, kernel_named


@dataclass(frozen=True)
class FitOptions:
    """A design and everything that was asked of it. ``notes`` come from reading the data.

    ``read_dependence`` gives the ``dependence`` anew, for the rows that are left under separation.
    """

    spec: Specification
    rows: Rows
    notes: tuple[Note, ...]
    controls: Controls
    kernel: str
    scale: str | float | None
    tick: Tick
    adaptive: bool
    dependence: Dependence = field(default_factory=Dependence)
    variance: str = "family"
    shapes: tuple[str, ...] = ()
    signs: Array | None = None
    bias_correction: bool = False
    narrowest: float = 0.0
    read_dependence: Callable[[Specification, Rows], Dependence] | None = None

    @property
    def smoother(self) -> Kernel:
        return kernel_named(self.kernel, self.adaptive, self.bias_correction)
