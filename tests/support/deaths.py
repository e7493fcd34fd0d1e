"""A trial of mortality, in which a set share of each arm dies."""

from collections import Counter

from iabtrial.trials.recording import Record
from tests.support.planned import Planned

DEATH = {"kind": "binary", "higher_is_better": False}
HARMFUL, HARMLESS = {"control": 0.3, "drug": 0.8}, {"control": 0.3, "drug": 0.3}


def dies(place_in_arm, rate):
    """Deaths are spread evenly over an arm, so that its share never strays from the rate."""
    return int((place_in_arm + 1) * rate) - int(place_in_arm * rate)


def in_turn(rates, each):
    """The columns of a file in which the arms take turns, and everyone complies."""
    arms = list(rates) * each
    died = [dies(place, rate) for place in range(each) for rate in rates.values()]
    return {"assigned": arms, "received": arms, "outcome": died}


class Deaths(Planned):
    def __init__(self, service, rates, size=330, plan=None, **design):
        super().__init__(service, rates, size, {"looks": 10} | (plan or {}), outcome=DEATH, **design)
        self._seen = Counter()

    def record(self, count):
        records = []
        for number in range(self.recorded, self.recorded + count):
            arm = self.arms[number]
            records.append(Record(f"P{number}", arm, dies(self._seen[arm], self.means[arm])))
            self._seen[arm] += 1
        self.import_records(records)
        self.recorded += count
        return self
