"""What a problem will cost in time and memory, reckoned before anything is allocated."""

from __future__ import annotations

import numpy as np

from recede.lowering.block import Block
from recede.lowering.native import LANES
from recede.problem.form import Form

MOST_BYTES = 8e9
_PER_VARIABLE = 40  # numbers, and as many for each row


def prefers_condensing(form: Form, blocks: list[Block], level: int) -> bool:
    """Compares counts of operations, weighted by nanoseconds fitted to the times of 284 problems."""
    inputs, batches = float(len(form.inputs)), np.ceil((form.nx + form.nu) / LANES)
    dense = form.nx * (form.nx + form.nu)
    sweep = riccati = 0.0
    outputs = float(len(form.bounded_states))
    for placement, block in zip(form.placements, blocks, strict=True):
        nodes, length = placement.sources, placement.steps * block.sweep_length(level) + 30
        sweep += length * len(nodes)
        outputs += np.inf if placement.piece.costs.numel() else block.outputs * placement.steps * len(nodes)
        if swept := block.nw or placement.steps > 1:  # otherwise the Riccati matrices keep their sparsity
            riccati += 0.71 * length * batches[nodes].sum()
        if placement.targets is not None:
            riccati += 0.72 * ((dense[nodes] if swept else block.links) * batches[nodes]).sum()
    riccati += 1.3 * sweep + (2.0 * dense + 310).sum()
    by_inputs = 1.5 * np.ceil(inputs / LANES) * sweep
    by_outputs = np.ceil(outputs / LANES) * sweep * (1 + 1 / np.ceil(max(outputs, 1) / (2 * LANES))) / 2
    by_outputs += outputs * inputs * (inputs / 2 + form.nx[0]) / LANES
    condensed = 0.66 * min(by_inputs, by_outputs) + 3.0 * sweep + 160 * len(form.nodes)
    return bool(condensed + inputs**3 / 66 + 2.3 * (form.n_rows - inputs) * inputs < riccati)


def check_size(nodes: int, states: int) -> None:
    """The least that any layout takes, known before there is one."""
    _check(_PER_VARIABLE * float(nodes) * states, nodes, states)


def check_memory(form: Form, blocks: list[Block], level: int, condensed: bool) -> None:
    numbers = 0.0
    for placement, block in zip(form.placements, blocks, strict=True):
        lanes = LANES * np.ceil(len(placement.sources) / LANES)
        numbers += (
            lanes * placement.steps * (3 * block.sweep_length(level) + 3 * placement.piece.data.numel() + 60)
        )
    if condensed:
        numbers += float(len(form.inputs)) * (form.n_rows + 2 * len(form.inputs))
    else:
        size = (form.nx + form.nu).astype(float)
        numbers += (3 * size * (size + LANES)).sum() + form.n_rows * size.max()
    numbers += _PER_VARIABLE * (form.size + form.n_rows)
    _check(numbers, len(form.nodes), form.nx.max())


def _check(numbers: float, nodes: int, states: int) -> None:
    if 8 * numbers > MOST_BYTES:
        raise ValueError(
            f"{nodes:,} nodes of up to {states:,} states would take about {8 * numbers / 1e9:,.0f} GB, "
            f"and the limit is {MOST_BYTES / 1e9:.0f} GB. Take fewer intervals, steps or scenarios; "
            "a horizon can be a list of lengths that grow."
        )
