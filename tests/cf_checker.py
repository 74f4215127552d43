"""The IOOS compliance checker, which needs no network for its packaged table of standard names."""

import warnings

from compliance_checker.suite import CheckSuite

# Version 6.1 takes any dimension called time for the valid time. CF gives names no meaning, and ours is the issue time.
_BY_NAME = "Coordinate variable 'time' should have standard_name='time', found: 'forecast_reference_time'"


def findings(path):
    """The checker's errors and warnings for the file's own version of CF."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        suite = CheckSuite()
        suite.load_all_available_checkers()
        with suite.load_dataset(str(path)) as dataset:
            checker = f"cf:{dataset.Conventions.removeprefix('CF-')}"
            results, crashes = suite.run_all(dataset, [checker])[checker]
    assert not crashes, crashes
    return [message for result in results if result.weight > 1 for message in _messages(result)]


def _messages(result):
    if result.value[0] < result.value[1]:
        yield from (f"{result.name}: {message}" for message in result.msgs or [""] * (not result.children))
        for child in result.children:
            yield from _messages(child)


def assert_cf(path):
    assert [finding for finding in findings(path) if not finding.endswith(_BY_NAME)] == []
