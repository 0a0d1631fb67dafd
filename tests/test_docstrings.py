"""Every public function and class has an example, and every example runs."""

import doctest
import inspect

import pytest

import cqdds

MODULES = [cqdds, cqdds.benchmarks, cqdds.plots, cqdds.stats, cqdds.well]
PUBLIC = {
    name: item
    for module in MODULES
    for name in module.__all__
    if callable(item := getattr(module, name))
}


def examples_of(item):
    """Also those of a class's methods, inherited ones included."""
    owners = item.__mro__ if inspect.isclass(item) else [item]
    ours = [owner for owner in owners if owner.__module__.startswith("cqdds")]
    return [test for owner in ours for test in doctest.DocTestFinder().find(owner)]


def test_each_has_an_example():
    lacking = {name for name, item in PUBLIC.items() if ">>>" not in (item.__doc__ or "")}
    assert not lacking


@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize("name", PUBLIC)
def test_its_examples_run(name):
    runner, report = doctest.DocTestRunner(verbose=False), []
    for test in examples_of(PUBLIC[name]):
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)
    assert runner.tries
