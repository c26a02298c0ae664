import threading
import warnings

import pytest

import jaxblup as jb
from jaxblup.cli.console import Console
from jaxblup.exceptions import warn
from jaxblup.threads import meanwhile, side_by_side


def test_warnings_come_in_the_order_of_the_results():
    second_is_done = threading.Event()

    def first():
        second_is_done.wait(60)
        warn("first", jb.DataWarning)

    def second():
        warn("second", jb.DataWarning)
        second_is_done.set()

    with pytest.warns(jb.DataWarning) as caught:
        list(side_by_side([first, second], 2))
    assert [str(one.message) for one in caught] == ["first", "second"]


def test_a_job_warns_once_and_before_its_error():
    def job():
        warn("odd", jb.DataWarning)
        raise jb.InputError("bad")

    with warnings.catch_warnings(record=True) as caught, meanwhile(job) as result:
        warnings.simplefilter("always")
        warn("own", jb.DataWarning)
        for _ in range(2):
            with pytest.raises(jb.InputError, match="bad"):
                result()
    assert [str(one.message) for one in caught] == ["own", "odd"]


def test_the_command_shows_warnings_whatever_another_thread_filters(capsys):
    with Console() as console:
        warnings.simplefilter("ignore")
        warn("odd", jb.DataWarning)
    assert console.warnings == ["odd"] and "warning: odd" in capsys.readouterr().err


def test_jobs_run_in_place_where_no_thread_may_start(monkeypatch):
    monkeypatch.setattr("concurrent.futures.thread._shutdown", True)
    assert list(side_by_side([lambda: 1, lambda: 2, lambda: 3], 2)) == [1, 2, 3]
