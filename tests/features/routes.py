"""Four ways to fill a trial of any design with participants and their outcomes."""

import csv
import io
import random

from iabtrial.simulation.populations.assumptions import Assumptions
from iabtrial.simulation.populations.matching import matched
from iabtrial.simulation.rehearsal.run import Conditions, rehearse
from iabtrial.simulation.rehearsal.sources import FromPopulation
from tests.features.catalogue import HORIZON, SIZE
from tests.redcap.study import Study
from tests.support.redcap import Redcap, field

BATCH = SIZE // 3


class Patients:
    """One in six takes nothing, and each later arm is better."""

    def __init__(self, client, design):
        self.client, self.design, self.trial = client, design, design.id
        self.holds = {arm: arm for arm in design.arms}
        if design.blinding:
            self.holds = {kit.code: kit.arm for kit in client.generate_kits(design.id, SIZE, in_stock=True)}

    def batches(self):
        for start in range(0, SIZE, BATCH):
            if self.client.trial(self.trial).status == "open":
                yield [f"P-{number:03}" for number in range(start, start + BATCH)]

    def baseline(self, patient):
        luck, design = random.Random(patient), self.design
        return {
            "site": luck.choice(design.sites or [None]),
            "strata": {factor: luck.choice(levels) for factor, levels in design.strata.items()},
            "covariates": {name: luck.randint(20, 80) for name in design.covariates or ()},
        }

    def assign(self, patient):
        """The arm, or the kit."""
        affirmed = dict.fromkeys(self.design.eligibility or (), True)
        reply = self.client.assign(self.trial, patient, **self.baseline(patient), eligibility=affirmed)
        return reply.kit or reply.arm

    def report(self, patient, given):
        luck = random.Random(f"{patient} fares")
        complies = luck.random() < 5 / 6
        value = luck.gauss(0.5 * self.design.arms.index(self.holds[given]) if complies else 0, 1)
        outcomes = {
            "continuous": {"outcome": round(value, 2)},
            "binary": {"outcome": int(value > 0.5)},
            "time_to_event": {"time": min(round(HORIZON * 2 ** (value - 0.5), 1), HORIZON), "event": value < 0.5},
        }
        return {"treatment": given if complies else "off_protocol"} | outcomes[self.design.outcome.kind]


def by_api(client, design):
    patients = Patients(client, design)
    for batch in patients.batches():
        reports = {patient: patients.report(patient, patients.assign(patient)) for patient in batch}
        for patient, report in reports.items():
            client.record(design.id, patient, **report)


def by_file(client, design):
    patients = Patients(client, design)
    for batch in patients.batches():
        rows = [{"participant_id": patient} | patients.report(patient, patients.assign(patient)) for patient in batch]
        file = io.StringIO()
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
        assert client.import_file(design.id, file.getvalue().encode()).recorded == BATCH


def by_redcap(client, design):
    patients = Patients(client, design)
    forms = {"screening": "id site stage age", "allocation": "given", "result": "treatment outcome time"}
    fields = [field(name, form) for form, names in forms.items() for name in names.split()]
    fields += [field("eligible", "screening", "yesno"), field("died", "result", "yesno")]
    has_times = design.outcome.kind == "time_to_event"
    with Redcap(fields) as project:
        study = Study(client, design.id, project).connect(
            arm="given",
            treatment="treatment",
            outcome={"field": "time", "event_field": "died"} if has_times else "outcome",
            site="site" if design.sites else None,
            strata={factor: factor for factor in design.strata},
            covariates={name: name for name in design.covariates or ()},
        )
        for batch in patients.batches():
            for patient in batch:
                known = patients.baseline(patient)
                values = {"site": known["site"] or ""} | known["strata"] | known["covariates"]
                project.save(patient, "screening", trigger=False, eligible="1", **_typed(values))
            study.sync()
            for patient in batch:
                report = patients.report(patient, project.value(patient, "given"))
                if has_times:
                    report["died"] = report.pop("event")
                project.save(patient, "result", trigger=False, **_typed(report))
            study.sync()
            assert study.problems() == [], study.problems()[0].message
        client.disconnect_redcap(design.id, "Done")


def _typed(values):
    return {name: str(int(value) if isinstance(value, bool) else value) for name, value in values.items()}


def population_for(design):
    takes = ["low=0.85", "high=0.85"]
    shares = ["control=0.4", "low=0.5", "high=0.6"]
    if design.outcome.kind == "time_to_event":
        follow_up = {"horizon": HORIZON, "recruitment_rate": 1}
        stated = Assumptions(event_free=shares, takes=takes).event_population(follow_up)
    elif design.outcome.kind == "binary":
        stated = Assumptions(rates=shares, takes=takes).number_population()
    else:
        stated = Assumptions(means=shares, sd=0.2, takes=takes).number_population()
    return matched(stated, design)


def by_simulator(client, design):
    rehearse(client, design.id, FromPopulation(population_for(design), SIZE, 1), Conditions())


ROUTES = {"by API": by_api, "by file": by_file, "by REDCap": by_redcap, "by simulator": by_simulator}
