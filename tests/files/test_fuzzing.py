"""A damaged file gives a reading or a short refusal, and never another exception."""

import random

import pytest

from iabtrial.errors import InvalidInput, VerificationFailed
from tests.support.fuzz_targets import TARGETS
from tests.support.fuzzing import MAX_REFUSAL, Target, fuzz, in_ledger


@pytest.mark.parametrize("name", TARGETS)
def test_mutants_are_read_or_refused(name):
    target = TARGETS[name]
    findings = fuzz(target, range(int(200 * target.share)))
    assert findings.failures == {}
    assert findings.counts["read"] > 0
    assert findings.counts["refused"] > 0


def test_changes_to_a_ledger_get_past_its_hashes():
    target = TARGETS["archive"]
    causes = []
    for number in range(20):
        try:
            target.read(in_ledger(target.files()[0], random.Random(number)))
        except VerificationFailed as error:
            causes.append(error.message)
    assert sum("Ledger entry" in cause for cause in causes) >= 10
    assert not [cause for cause in causes if "hash does not match" in cause]


@pytest.mark.parametrize("error", [KeyError("a"), InvalidInput("x" * (MAX_REFUSAL + 1))], ids=["crash", "long"])
def test_the_fuzzer_reports_a_faulty_parser(error):
    def read(data):
        if data != b"valid":
            raise error

    assert len(fuzz(Target(lambda: [b"valid"], read), range(20)).failures) == 1
