import threading
import warnings

import pytest

import jaxblup as jb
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
