"""From a stack of curves to blocks, to the workers, and back into one array.

The division into blocks does not depend on the workers or the clock, and every block gets
the same warm starts. So the results are the same with any workers.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cqdds._fit.batch import records
from cqdds._fit.batch.calls import Layout
from cqdds._fit.batch.credit import Credit
from cqdds._fit.batch.records import Ending
from cqdds._fit.batch.search import SharedKnowledge, Solved, solve
from cqdds._fit.batch.setup import Setup
from cqdds._fit.batch.stack import Block, Indices, Stack
from cqdds._fit.batch.warm_starts import WarmStarts
from cqdds._fit.parameters import Parameters
from cqdds._fit.trace.graph import NotCompilable
from cqdds._workers.attempts import Failure
from cqdds._workers.backends import PoolFactory

# This many curves from all over the stack are fitted first, in this process, and their
# solutions become warm starts for the rest.
_FIRST_SAMPLE = 16
# This many more follow them if the model broadcasts, since they are then cheap.
_SECOND_SAMPLE = 240
# The most data values in a block, which bounds its memory.
_MOST_CELLS = 2**18
# If this many fits fail before any succeeds, an exception is a bug in the model.
_ENOUGH_FAILURES = 8


class _BlockSizes(NamedTuple):
    blocks: int  # the number to aim for, for the workers and the progress bar
    least_curves: int
    most_curves: int


_IF_COMPILED = _BlockSizes(blocks=4, least_curves=512, most_curves=4096)
_IF_BROADCASTING = _BlockSizes(blocks=8, least_curves=64, most_curves=4096)
_IF_PLAIN = _BlockSizes(blocks=64, least_curves=1, most_curves=64)


class Blocks:
    """One attempt to fit all the curves."""

    def __init__(self, setup: Setup, stack: Stack, parameters: Parameters) -> None:
        self._setup, self._stack, self._parameters = setup, stack, parameters
        self.is_compiled = setup.compiled is not None
        self.failure: Failure | None = None
        self._most = max(1, _MOST_CELLS // setup.flat.y.size)
        self._successes = self._failures = 0

    @cached_property
    def found(self) -> np.ndarray:
        """A record for each curve, as far as `run` has come."""
        return records.blank(self._stack.count, len(self._setup.low))

    def run(self, pools: PoolFactory, advance: Callable[[int], object]) -> None:
        """`advance` is called with the number of curves that have just finished."""
        self._advance = advance
        try:
            self._run(pools)
        except NotCompilable:  # nothing that the tape gave can be trusted
            del self.found
            raise

    def _run(self, pools: PoolFactory) -> None:
        setup = self._setup
        warm_starts = WarmStarts.empty(len(setup.low), setup.flat.y.size)
        knowledge = SharedKnowledge(warm_starts, Layout.LAYERS, Credit(), None)
        for size in _FIRST_SAMPLE, _SECOND_SAMPLE:
            if knowledge.layout != Layout.PLAIN:
                curves, block = self._read(self._sample(min(size, self._most)))
                if len(curves):
                    solved = solve(setup, knowledge, block, teaches=True)
                    self._keep(curves, solved)
                    knowledge = solved.knowledge or knowledge
                    is_fitted = solved.records["ending"] >= Ending.CONVERGED
                    answers = solved.records["values"][is_fitted]
                    setup = self._setup = setup.following(answers, block)
        if (self.found["ending"] == Ending.UNFINISHED).any():
            self._run_rest(pools, knowledge)
        if self.failure and not self._successes:
            raise self.failure.error

    def _run_rest(self, pools: PoolFactory, knowledge: SharedKnowledge) -> None:
        uses_threads = self._setup.compiled is not None  # a tape releases the GIL
        job = partial(solve, self._setup, knowledge)
        blocks = enumerate(self._rest(knowledge.layout))
        out: dict[int, Indices] = {}  # the curves of each block that is being fitted
        with ExitStack() as stack:
            pool = pools.open(job, "the model", stack, is_native=uses_threads)
            while True:
                # Two blocks for each worker keep it busy. Any more would only use memory.
                workers = pool.worker_count or os.cpu_count() or 1
                room = 1 if pools.is_local else 2 * workers
                while len(out) < room and (following := next(blocks, None)):
                    key, (out[key], block) = following
                    pool.backlog.append((key, block))
                if not out:
                    return
                if (taken := pool.take(0.05)) is not None:
                    if isinstance(taken[1], Failure):
                        raise taken[1].error
                    self._keep(out.pop(taken[0]), taken[1])

    def _sample(self, size: int) -> Indices:
        """Unfinished curves at steps of the golden ratio, which never align with the rows
        of an image."""
        waiting = np.flatnonzero(self.found["ending"] == Ending.UNFINISHED)
        if len(waiting) <= size:
            return waiting
        positions = np.arange(size) * 0.6180339887 % 1 * len(waiting)
        return waiting[np.unique(positions.astype(np.intp))]

    def _rest(self, layout: Layout) -> Iterator[tuple[Indices, Block]]:
        wanted, least, most = _IF_PLAIN if layout == Layout.PLAIN else _IF_BROADCASTING
        if self.is_compiled and layout != Layout.PLAIN:
            wanted, least, most = _IF_COMPILED
        count = self._stack.count
        size = min(max(count // wanted + 1, least), most, self._most)
        for first in range(0, count, size):
            is_waiting = self.found["ending"][first : first + size] == Ending.UNFINISHED
            curves, block = self._read(first + np.flatnonzero(is_waiting))
            if len(curves):
                yield curves, block

    def _read(self, curves: Indices) -> tuple[Indices, Block]:
        """The curves that can be fitted, and their block. The others end here."""
        is_poisson = self._setup.likelihood.is_poisson
        block, endings = self._stack.read(curves, self._parameters, is_poisson)
        if not endings.any():
            return curves, block
        self.found["ending"][curves] = endings
        self._advance(int(np.count_nonzero(endings)))
        return curves[endings == 0], block.only(endings == 0)

    def _keep(self, curves: Indices, solved: Solved) -> None:
        records.put(self.found, curves, solved.records)
        self._advance(len(curves))
        self.failure = self.failure or solved.failure
        failures = int((solved.records["ending"] == Ending.FAILED).sum())
        self._failures += failures
        self._successes += len(curves) - failures
        if self.failure and not self._successes and self._failures >= _ENOUGH_FAILURES:
            raise self.failure.error
