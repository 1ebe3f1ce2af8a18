"""Runs two plans side by side, and takes the answer of the one that needs less counted work.

Which method is quickest cannot be told from a few traits of a network, so the likeliest two are both run. The winner
depends on their counts alone. An entrant that finishes waits until its rival's count has passed its own, and an entrant
whose count passes a finisher's stops at once. So the answer is the same on any number of threads.

Each entrant has its own thread. If only one core may be used, they take turns, and the race takes about twice as long
as its winner.
"""

import contextlib
import contextvars
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

from simdflow.answers import LIMIT
from simdflow.kernels import clock, effort
from simdflow.kernels.numba import threads
from simdflow.methods.watch import Watch
from simdflow.solver import driver
from simdflow.solver.driver import JudgedAnswer

TURN = 1 / 8
"""On one core, an entrant runs until its count is this share past its rival's. Short turns would empty the cache."""


class Overtaken(BaseException):
    """Ends an entrant that can no longer win. It is no `Exception`, so that no method can mistake it for a failure."""


def run(plans: Sequence[Callable[[Watch], JudgedAnswer]], head_start: float, watch: Watch) -> JudgedAnswer:
    """Race two plans. The second starts, and its count with it, once the first has done `head_start` of work.

    The watch takes the winner's history. If a limit ends both with no proof, the nearer to one is the winner.
    """
    race = Race(plans, head_start, watch)
    favourite, challenger = race.entrants
    try:
        favourite.run()
        if favourite.finished_at == math.inf and not favourite.watch.limit_reached:
            race.start_challenger()
        race.wait_for_challenger()
    finally:
        with race.changed:
            race.is_called_off = True
            race.changed.notify_all()
        race.wait_for_challenger()

    winner = race.leader() or favourite
    if winner.finished_at == math.inf and isinstance(challenger.result, JudgedAnswer):
        earlier = favourite.result if isinstance(favourite.result, JudgedAnswer) else None
        winner = favourite if driver.better(earlier, challenger.result) is earlier else challenger
    if isinstance(winner.result, BaseException):
        raise winner.result
    race.set_clock()
    watch.adopt(winner.watch)
    return winner.result


class Race:
    """What the two entrants share. All of it is read and written under `changed`."""

    def __init__(self, plans: Sequence[Callable[[Watch], JudgedAnswer]], head_start: float, watch: Watch) -> None:
        self.changed = threading.Condition()
        self.entrants = (
            Entrant(self, 0, plans[0], watch.fork(is_reporting=True), 0),
            Entrant(self, 1, plans[1], watch.fork(is_reporting=False), head_start),
        )
        self.takes_turns = threads.available() == 1
        self.turn = 0
        self.time = clock.now()
        self.is_called_off = False
        self.second_core = contextlib.ExitStack()
        self.thread: threading.Thread | None = None

    def leader(self) -> "Entrant | None":
        """Return the entrant that has finished with the least count so far."""
        best = min(self.entrants, key=lambda entrant: entrant.finished_at)
        return best if best.finished_at < math.inf else None

    def start_challenger(self) -> None:
        def run() -> None:
            with threads.alone() if self.takes_turns else contextlib.nullcontext():
                self.entrants[1].run()

        if self.thread is None:
            self.second_core.enter_context(threads.taking_a_core())
            # NumPy keeps its error state in the context.
            self.thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), name="simdflow race")
            self.thread.start()

    def wait_for_challenger(self) -> None:
        if self.thread is not None:
            self.thread.join()

    def wait_until(self, is_ready: Callable[[], bool]) -> None:
        self.changed.notify_all()
        if not is_ready():
            self.changed.wait_for(lambda: self.is_called_off or is_ready())
            self.set_clock()

    def set_clock(self) -> None:
        """Take the time of the thread that ran last, which has left out what it spent on compiling."""
        clock.forgive(clock.now() - self.time)


class Entrant:
    """One plan in a race. It is the meter of its own thread."""

    def __init__(
        self, race: Race, lane: int, plan: Callable[[Watch], JudgedAnswer], watch: Watch, count: float
    ) -> None:
        self.race = race
        self.lane = lane
        self.plan = plan
        self.watch = watch
        self.count = count
        self.finished_at = math.inf
        self.result: Any = None
        """Its answer, or the error that ended it."""

    @property
    def rival(self) -> "Entrant":
        return self.race.entrants[1 - self.lane]

    def run(self) -> None:
        race = self.race
        try:
            if self.lane:
                race.set_clock()
                self.spend(0)
            with effort.metered(self):
                self._take_part()
        except Overtaken:
            pass
        finally:
            with race.changed:
                self.count = math.inf  # It holds up no one.
                race.second_core.close()
                if self.result is not None and race.leader() in (self, None):
                    race.time = clock.now()
                race.turn = self.rival.lane
                race.changed.notify_all()

    def _take_part(self) -> None:
        """An error ends the race as an answer does, but an entrant that runs out of memory only leaves it."""
        try:
            self.result = self.plan(self.watch)
        except Exception as error:
            self.result = error
            if isinstance(error, MemoryError):
                return
            if not self.lane and self.finished_at == math.inf and self.watch.is_reporting:
                raise  # It may be the caller's own way to stop, from `progress`.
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
                race.time = clock.now()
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
            if rival.count <= self.count:
                race.start_challenger()
                race.turn, race.time = rival.lane, clock.now()
                race.wait_until(lambda: rival.count > self.count or rival.finished_at < math.inf)
            if race.is_called_off or race.leader() is not self:
                raise Overtaken
            race.turn = rival.lane  # It must wake to learn that it has lost.
            race.changed.notify_all()

    def _stop_if_beaten(self) -> None:
        if self.race.is_called_off or (self.finished_at == math.inf and self.count > self.rival.finished_at):
            raise Overtaken
