"""The weights of modes, for chains that jumped between the clusters of the rows."""

from dataclasses import replace

from torch import Tensor

from ..pool.sides import less_companions
from .fault import Fault
from .sizes import share_of
from .terms import Scope, Shape, Topic
from .views import View, bars_view
from .words import listing, number

_MOST_NAMED = 2  # columns, by which a mode is told from the others


def mode_topic(scope: Scope, clusters: Tensor) -> Topic:
    """From each point's cluster, (n, slots). The fault gives the shares of all the modes."""
    pool = scope.pool
    members = [clusters == label for label in clusters[:, 0].unique()]
    centres = pool.x.new_empty(len(members), pool.dim)
    for centre, inside in zip(centres, members, strict=True):
        centre.copy_(pool.x[inside[:, 0], 0].mean(0))
    spreads = pool.x[:, 0].std(0)
    columns = (
        (centres.std(0) / spreads).nan_to_num().topk(min(_MOST_NAMED, pool.dim)).indices.tolist()
    )
    names = tuple(pool.names[index] for index in columns)
    labels = [
        "near "
        + listing(
            [f"{pool.names[i]} = {number(centre[i], float(spreads[i]) / 4)}" for i in columns]
        )
        for centre in centres.tolist()
    ]
    figures = [share_of(inside.clone) for inside in members]
    faults = [Fault("modes", names, details={"value": label}) for label in labels]

    def sized() -> list[Fault]:
        sizes = [scope.size(figure) for figure in figures]
        return [
            replace(
                fault,
                observed=size.observed,
                expected=size.expected,
                interval=size.interval(scope.alpha),
            )
            for fault, size in zip(faults, sizes, strict=True)
        ]

    def view() -> View:
        data, model = zip(
            *((100 * each.observed, 100 * each.expected) for each in sized()), strict=True
        )
        return bars_view("mode", labels, data, model)

    def with_the_rest(fault: Fault) -> Fault:
        return replace(
            fault, others=tuple(each for each in sized() if each.details != fault.details)
        )

    # One term has the shares of all the modes, and is told by the one that is furthest off.
    values = [inside[scope.rows].float() for inside in members]
    worst = max(range(len(values)), key=lambda i: float(less_companions(values[i]).sum()))
    rest = tuple(values[:worst] + values[worst + 1 :])[1:]
    shapes = [
        Shape(faults[worst], values[worst], figures[worst], view, forms=rest, finish=with_the_rest)
    ]
    return Topic(lambda chances: shapes)
