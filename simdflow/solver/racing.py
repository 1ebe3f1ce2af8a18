"""Runs two plans side by side, and takes the answer of the one that needs less counted work.

Which method is quickest cannot be told from a few traits of a network, so the likeliest two are both run. The winner
depends on their counts alone. An entrant that finishes waits until its rival's count has passed its own, and an entrant
whose count passes a finisher's stops at once. So the answer is the same on any number of threads.

The favourite runs on the caller's thread, and the challenger on one of its own. If only one core may be used, they take
turns, and the race takes about twice as long as its winner.
"""

import collections
import contextlib
import contextvars
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from simdflow.answers import LIMIT
from simdflow.kernels import clock, effort
from simdflow.kernels.numba import threads
from simdflow.methods.watch import Row, Watch
from simdflow.solver import driver
from simdflow.solver.driver import JudgedAnswer

Plan: TypeAlias = Callable[[Watch], JudgedAnswer]

TURN = 1 / 8
"""On one core, an entrant runs until its count is this share past its rival's. Short turns would empty the cache."""


class Overtaken(BaseException):
    """Ends an entrant that can no longer win. It is no `Exception`, so that no method can mistake it for a failure."""


def run(plans: Sequence[Plan], head_start: float, watch: Watch) -> JudgedAnswer:
    """Race two plans. The second starts, and its count with it, once the first has done `head_start` of work.

    If neither ends with a proof, the nearer to one is the winner.
    """
    race = Race(plans, head_start, watch)
    favourite, challenger = race.entrants
    try:
        favourite.run()
        if favourite.finished_at == math.inf and not favourite.watch.limit_reached:
            race.start_challenger()
        race.wait_for_challenger()
    finally:
        race.call_off()

    winner = race.leader() or favourite
    if winner.finished_at == math.inf and isinstance(challenger.result, JudgedAnswer):
        earlier = favourite.result if isinstance(favourite.result, JudgedAnswer) else None
        winner = favourite if driver.better(earlier, challenger.result) is earlier else challenger
    if isinstance(winner.result, Exception):
        raise winner.result
    race.clock.take()
    race.pass_rows_on(has_won=winner is favourite)
    watch.adopt(winner.watch)
    return winner.result


class Race:
    """What the two entrants share. The counts and the turn are read and written under `changed`."""

    def __init__(self, plans: Sequence[Plan], head_start: float, watch: Watch) -> None:
        self.changed = threading.Condition()
        self.watch = watch
        self.entrants = (
            Entrant(self, 0, plans[0], watch.fork(self._hold), 0),
            Entrant(self, 1, plans[1], watch.fork(), head_start),
        )
        self.held: collections.deque[tuple[float, Row]] = collections.deque()
        """The favourite's rows of the history that are not yet passed on, each with its count."""
        self.takes_turns = threads.available() == 1
        self.turn = 0
        self.clock = clock.Relay()
        self.is_called_off = False
        self.second_core = contextlib.ExitStack()
        self.thread: threading.Thread | None = None

    def leader(self) -> "Entrant | None":
        """Return the entrant that has finished with the least count so far."""
        best = min(self.entrants, key=lambda entrant: entrant.finished_at)
        return best if best.finished_at < math.inf else None

    def start_challenger(self) -> None:
        def run() -> None:
            self.clock.take()
            with threads.alone() if self.takes_turns else contextlib.nullcontext():
                self.entrants[1].run()

        if self.thread is None:
            if self.entrants[0].count < math.inf:
                self.second_core.enter_context(threads.taking_a_core())
            # NumPy keeps its error state in the context.
            self.thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), name="simdflow race")
            self.thread.start()

    def wait_for_challenger(self) -> None:
        if self.thread is not None:
            self.thread.join()

    def call_off(self) -> None:
        """Stop the challenger if it still runs, as after Ctrl-C. It may be reading the caller's arrays, so wait."""
        with self.changed:
            self.is_called_off = True
            self.changed.notify_all()
        self.wait_for_challenger()

    def wait_until(self, is_ready: Callable[[], bool]) -> None:
        self.changed.notify_all()
        if not is_ready():
            self.changed.wait_for(lambda: self.is_called_off or is_ready())
            self.clock.take()

    def _hold(self, row: Row) -> None:
        self.held.append((self.entrants[0].count, row))
        self.pass_rows_on(has_won=False)

    def pass_rows_on(self, has_won: bool) -> None:
        """Add the favourite's rows to the history once it is sure that they came before the challenger's finish.

        So the history too is the same on any number of threads. Under a limit on the iterations, only the winner's
        rows count, since the two entrants' together could pass it.
        """
        favourite, challenger = self.entrants
        with self.changed:
            sure = -math.inf if self.watch.limits_iterations else min(challenger.count, challenger.finished_at)
            if has_won or favourite.finished_at < min(challenger.count, challenger.finished_at):
                sure = math.inf
        with effort.metered(None):  # The caller's `progress` is no part of the race.
            while self.held and self.held[0][0] <= sure:
                self.watch.add_row(self.held.popleft()[1])


class Entrant:
    """One plan in a race. It is the meter of its own thread."""

    def __init__(self, race: Race, lane: int, plan: Plan, watch: Watch, count: float) -> None:
        self.race = race
        self.lane = lane
        self.plan = plan
        self.watch = watch
        self.count = count
        """It is infinite once the entrant has left the race, so that it holds up no one."""
        self.finished_at = math.inf
        self.result: Any = None
        """Its answer, or the error that ended it."""

    @property
    def rival(self) -> "Entrant":
        return self.race.entrants[1 - self.lane]

    def run(self) -> None:
        race = self.race
        try:
            with contextlib.suppress(Overtaken), effort.metered(self):
                self.spend(0)
                self._take_part()
        finally:
            with race.changed:
                self.count = math.inf
                race.second_core.close()
                if self.result is not None and race.leader() in (self, None):
                    race.clock.put()
                race.turn = self.rival.lane
                race.changed.notify_all()

    def _take_part(self) -> None:
        """An entrant that runs out of memory only leaves the race. Any other error ends it."""
        try:
            self.result = self.plan(self.watch)
        except MemoryError as error:
            self.result = error.with_traceback(None)
            return
        except Exception as error:
            if self.lane == 0:
                raise
            self.result = error
        if isinstance(self.result, Exception) or self.result.status != LIMIT:
            self.finish()

    def spend(self, work: float) -> None:
        race, rival = self.race, self.rival
        with race.changed:
            self.count += work
            self._stop_if_beaten()
            if self.finished_at < math.inf or rival.count == math.inf:
                return
            if race.turn == self.lane or not race.takes_turns:
                race.clock.put()
            if self.count > rival.count:
                race.start_challenger()
            if self.count > rival.count * (1 + TURN):
                race.turn = rival.lane
            if race.takes_turns:
                race.wait_until(lambda: race.turn == self.lane)
                self._stop_if_beaten()

    def finish(self) -> None:
        race, rival = self.race, self.rival
        with race.changed:
            if self.finished_at < math.inf:
                return
            self.finished_at = self.count
            race.turn = rival.lane  # It must run on to this count, or wake to learn that it has lost.
            race.clock.put()
            if rival.count <= self.count:
                race.start_challenger()
            race.wait_until(lambda: rival.count > self.count or rival.finished_at < math.inf)
            if race.is_called_off or race.leader() is not self:
                raise Overtaken

    def _stop_if_beaten(self) -> None:
        if self.race.is_called_off or (self.finished_at == math.inf and self.count > self.rival.finished_at):
            raise Overtaken
