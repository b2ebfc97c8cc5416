"""A virtual clock, and threads that take turns in an order that a seed decides."""

import math
from collections import deque
from types import SimpleNamespace

from greenlet import getcurrent, greenlet


class Killed(BaseException):
    """Unwinds a thread of a process that has died. Whatever it tries meanwhile raises again."""


class Task:
    def __init__(self, world, target, in_process):
        self.until, self.ready, self.in_process, self.done = world.now, None, in_process, False
        self.dead = False

        def run():
            try:
                world.check_alive()
                target()
            except Killed:
                pass
            self.done = True

        self.greenlet = greenlet(run, world.scheduler)


class World:
    """`now` is the true time. The tasks of the process under test can be frozen and killed."""

    EPOCH = 1.8e9

    def __init__(self, random):
        self.random, self.now, self.booted, self.frozen_until = random, 0.0, -1000.0, 0.0
        self.scheduler, self.tasks, self.current = getcurrent(), [], None

    def spawn(self, target, in_process=True):
        self.tasks.append(Task(self, target, in_process))
        return self.tasks[-1]

    def run(self, target):
        director = self.spawn(target, in_process=False)
        try:
            while not director.done:
                self.now, self.current = self._next()
                self.current.greenlet.switch()
                if self.current.done:
                    self.tasks.remove(self.current)
        finally:
            for task in self.tasks:
                self.current, task.dead = task, True
                if task.greenlet:
                    task.greenlet.throw(Killed)

    def wait(self, ready=None, timeout=None):
        """Let the others run until `ready()`, or until the timeout, which is a little late."""
        task = self.check_alive()
        if ready and ready():
            return True
        late = self.random.random() * 2e-4
        task.ready, task.until = ready, math.inf if timeout is None else self.now + timeout + late
        self.scheduler.switch()
        self.check_alive()
        return bool(ready and ready())

    def sleep(self, seconds):
        self.wait(None, max(seconds, 0))

    def kill(self):
        for task in self.tasks:
            task.dead |= task.in_process
        self.frozen_until = 0.0
        self.wait(lambda: not any(task.dead for task in self.tasks))

    def check_alive(self):
        if self.current.dead:
            raise Killed
        return self.current

    def perf_counter(self):
        self.now += 2e-6  # all work takes time
        return self.now - self.booted

    def _next(self):
        def start(task):
            due = self.now if task.dead or (task.ready and task.ready()) else task.until
            return max(due, self.now, self.frozen_until * task.in_process)

        starts = {task: start(task) for task in self.tasks}
        first = min(starts.values())
        assert first < math.inf, "every thread waits for ever"
        return first, self.random.choice([task for task in starts if starts[task] == first])


def modules_of(world):
    """Stand-ins for `time`, `threading` and `queue`."""

    class Lock:
        """Re-entrant, and a place where another thread may get its turn."""

        def __init__(self):
            self.holder, self.depth = None, 0

        def __enter__(self):
            if world.current.in_process and world.random.random() < 0.05:
                world.sleep(0)
            task = world.check_alive()
            world.wait(lambda: self.holder in (None, task) or not task.in_process)
            if task.in_process:
                self.holder, self.depth = task, self.depth + 1

        def __exit__(self, *_):
            if world.current.in_process:
                self.depth -= 1
                self.holder = self.holder if self.depth else None

    class Condition(Lock):
        notified = 0

        def notify(self):
            self.notified += 1

        def wait(self, timeout):
            before = self.notified
            self.wait_for(lambda: self.notified != before, timeout)

        def wait_for(self, ready, timeout):
            self.__exit__()
            world.wait(ready, timeout)
            self.__enter__()

    class Event:
        flag = False

        def set(self):
            self.flag = True

        def is_set(self):
            return self.flag

        def wait(self, timeout=None):
            return world.wait(self.is_set, timeout)

    class Thread:
        def __init__(self, target, **_):
            self._target = target

        def start(self):
            self._task = world.spawn(self._target)

        def join(self, timeout=None):
            world.wait(lambda: self._task.done, timeout)

    class Queue:
        def __init__(self, size):
            self._items, self._size = deque(), size

        def put(self, item, block=True):
            if not world.wait(lambda: len(self._items) < self._size, None if block else 0):
                raise OverflowError
            self._items.append(item)

        def get(self):
            world.wait(lambda: self._items)
            return self._items.popleft()

    clocks = {"perf_counter": world.perf_counter, "monotonic": world.perf_counter}
    return {
        "perf_counter": world.perf_counter,
        "time": SimpleNamespace(**clocks, time=lambda: World.EPOCH + world.now, sleep=world.sleep),
        "threading": SimpleNamespace(Lock=Lock, Condition=Condition, Event=Event, Thread=Thread),
        "queue": SimpleNamespace(Queue=Queue, Full=OverflowError),
    }
