"""A damaged file gives a reading or a short refusal, and never another exception."""

import pytest

from iabtrial.errors import InvalidInput
from tests.support.fuzz_targets import TARGETS
from tests.support.fuzzing import MAX_REFUSAL, Target, fuzz


@pytest.mark.parametrize("name", TARGETS)
def test_mutants_are_read_or_refused(name):
    findings = fuzz(TARGETS[name], range(200))
    assert findings.failures == {}
    assert findings.counts["read"] > 0
    assert findings.counts["refused"] > 0


@pytest.mark.parametrize("error", [KeyError("a"), InvalidInput("x" * (MAX_REFUSAL + 1))], ids=["crash", "long"])
def test_the_fuzzer_reports_a_faulty_parser(error):
    def read(data):
        if data != b"valid":
            raise error

    assert len(fuzz(Target(lambda: [b"valid"], read), range(20)).failures) == 1
