"""What a model can estimate: weighted sums of its predictions."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Any, ClassVar, final

from gpuvar.arrays import Array, namespace
from gpuvar.execution.protocol import Functional, RunSettings, Tiling, Values
from gpuvar.variance.estimate import Estimate

if TYPE_CHECKING:
    from gpuvar.ensemble.model import Ensemble


@dataclass
class Quantity(Functional, ABC):
    """A subclass gives its points, their weights, and its rule for a forest's variance.

    It cannot give code for the sums, and so is linear: a two-stage model applies it to trees and to
    basis functions apart, and adds the results.
    """

    slopes: Array = field(default=None, kw_only=True)
    """(sets, rows, outputs). They multiply the predictions, as in the delta method."""
    is_level = True
    """It lies in the range of the response, as a difference need not."""
    set_weights: ClassVar[tuple[tuple[float, ...], ...]] = ()
    """If there are any, each row is an item, and each of them makes a block of outputs from that
    row's sets of points. Otherwise the items are means over rows, set by set."""

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        if cls.tiles is not Quantity.tiles:
            raise TypeError(
                f"{cls.__name__} must be linear, so it cannot define tiles. Take a ratio or the "
                "like after the model, from Model.covariance, as variance/nonlinear.py does."
            )

    @property
    def groups(self) -> tuple[Array, Array] | None:
        """Each row's weight in its group's mean, and whether it ends that group. None is the plain
        mean of all the rows."""
        return None

    @property
    def n_points(self) -> Array:
        """That each item is a mean over: one number, or (items, 1) on the host."""
        return 1 if self.set_weights else len(self.rows)

    @abstractmethod
    def estimate(self, ensemble: "Ensemble", settings: RunSettings, method: str) -> Estimate: ...

    def covariance(
        self, ensemble: "Ensemble", settings: RunSettings, method: str
    ) -> tuple[Estimate, Array]:
        """With the (items, items, outputs) matrices, from the same pass over the trees."""
        raise TypeError(f"{type(self).__name__} has no covariance.")

    def of(self, predictions: Array) -> Array:
        """From (sets, rows, outputs) to (items, outputs)."""
        tiles = self.tiles(lambda at, part: predictions[at][None, part], lambda n: [slice(0, n)])
        return namespace(predictions).concatenate(list(tiles), axis=1)[0, :, : predictions.shape[2]]

    def of_output(self, at: int) -> "Quantity":
        return self if self.slopes is None else replace(self, slopes=self.slopes[..., at : at + 1])

    @final
    def tiles(self, given: Values, tiling: Tiling) -> Iterator[Array]:
        def values(at: int, part: slice) -> Array:
            found = given(at, part)
            return found if self.slopes is None else found * self.slopes[at, part]

        if self.set_weights:
            return (self._of_sets(values, part) for part in tiling(len(self.rows)))
        return (tile for at in range(self.n_sets) for tile in self._means(values, at, tiling))

    def _of_sets(self, values: Values, part: slice) -> Array:
        sets = [values(at, part) for at in range(self.n_sets)]
        blocks = [
            reduce(add, (v if w == 1 else w * v for w, v in zip(weights, sets, strict=True) if w))
            for weights in self.set_weights
        ]
        return namespace(sets[0]).concatenate(blocks, axis=2) if blocks[1:] else blocks[0]

    def _means(self, values: Values, at: int, tiling: Tiling) -> Iterator[Array]:
        xp, parts = namespace(self.rows), tiling(len(self.rows))
        if self.groups is None:
            totals = (values(at, part).sum(axis=1, keepdims=True) for part in parts)
            yield reduce(add, totals) / len(self.rows)
            return
        weights, ends_group = self.groups
        unfinished: Array = 0.0
        for part in parts:
            sums = unfinished + xp.cumsum(values(at, part) * weights[part, None], axis=1)
            unfinished = sums[:, -1:]
            if len(ends := xp.flatnonzero(ends_group[part])):
                ended = sums[:, ends]
                unfinished = unfinished - ended[:, -1:]
                yield xp.concatenate([ended[:, :1], ended[:, 1:] - ended[:, :-1]], axis=1)
