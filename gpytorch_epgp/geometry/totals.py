"""The points of conditions that hold for a place as a whole: totals, and unknown constants."""

from __future__ import annotations

import numpy as np

from .cubature import Rule, gauss_rule
from .mesh import Mesh
from .places import check_bounded
from .portions import Portion, halved
from .sampling import Sites

_ORDERS, _CROWDED_CELLS = {0: 1, 1: 8, 2: 5}, 400  # By dimension. With more cells, the order is lower.


def with_rules(mesh: Mesh, all_sites: dict[int, Sites], extra_order: int = 0) -> dict[int, Sites]:
    """`all_sites`, with the rule of each such condition. A total keeps one site for each time."""
    found = dict(all_sites)
    for number, sites in all_sites.items():
        condition = mesh.layout.system.conditions[number]
        if condition.is_pointwise or not len(sites.areas):
            continue
        if condition.is_uniform:
            # All points are compared with one, which is far from the corners.
            anchor = [np.argmax(sites.areas * sites.scales)]
            rule = Rule(sites.points[anchor], sites.normals[anchor], np.ones(1))
            found[number] = sites._replace(rule=rule)
        else:
            found[number] = _one_for_each_time(mesh, sites)._replace(
                rule=_rule(mesh, number, sites, extra_order)
            )
    return found


def _one_for_each_time(mesh: Mesh, sites: Sites) -> Sites:
    """Those of the largest cell, standing for the whole area."""
    chosen = np.flatnonzero(sites.owners == np.bincount(sites.owners, sites.areas).argmax())
    time = mesh.layout.time
    kept = sites.select(chosen[:1] if time is None or not np.ptp(sites.points[:, time]) else chosen)
    return kept._replace(areas=kept.areas * sites.areas.sum() / kept.areas.sum())


def _rule(mesh: Mesh, number: int, sites: Sites, extra_order: int) -> Rule:
    """Gauss's, on the mesh's cells. It has at least twice as many points as resolve a pointwise condition."""
    layout, condition = mesh.layout, mesh.layout.system.conditions[number]
    times = np.zeros(1) if layout.time is None else sites.points[:, layout.time]
    patches = [patch for patch in mesh.patches if number in patch.conditions]
    portions = [
        Portion(layout, patch, condition, (times[0], times[0]), patch.face.is_cut) for patch in patches
    ]
    cells, dimension = [portion.first_cells() for portion in portions], portions[0].dimension
    order = _ORDERS.get(dimension, 3)
    wanted = 2 * len(sites.areas) ** (dimension / (dimension + 1) if np.ptp(times) else 1)
    while dimension and sum(len(lower) for lower, _ in cells) * order**dimension < wanted:
        cells = list(map(halved, cells))
    is_crowded = dimension > 1 and sum(len(lower) for lower, _ in cells) > _CROWDED_CELLS
    order += extra_order - int(is_crowded)
    rule = Rule.joined([gauss_rule(*each, order)[0] for each in zip(portions, cells, strict=True)])
    check_bounded(layout, rule.points, condition.text)
    return rule
