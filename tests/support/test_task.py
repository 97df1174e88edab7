import pickle

import pytest

from cvarlp import Interrupted, SolveError
from cvarlp.support._task import Stop, Task


def test_a_child_keeps_within_the_limits():
    task = Task(100, True, 3, 1e6)
    limits = task.child().limits
    assert 90 < limits.time_limit <= 100 and limits[1:] == (False, 3, 1e6)
    assert task.child(threads=1).threads == 1
    assert Task().child().time_left is None
    assert pickle.loads(pickle.dumps(task.limits)) == task.limits


def test_the_child_of_a_task_that_is_out_of_time_is_so_too():
    child = Task(1e-9).child()
    with child.guard():
        child.check()
    with pytest.raises(SolveError, match="time limit"):
        child.finish(None)


def test_a_childs_failure_is_its_own():
    def give_up(child):
        raise Stop("too hard")

    def settle_for_less(child):
        child.stop("too hard")
        return "rough"

    task = Task()
    assert task.child().attempt(give_up) is None
    assert task.child().attempt(settle_for_less) == "rough"
    assert task.finish("done") == "done"


def test_ctrl_c_in_a_child_stops_its_parent():
    def interrupt(child):
        raise KeyboardInterrupt

    task = Task()
    with task.guard():
        task.child().attempt(interrupt)
    with pytest.raises(Interrupted):
        task.finish(None)
