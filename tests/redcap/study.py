"""A trial beside a REDCap project."""

from dataclasses import dataclass

from iabtrial.client import Client
from tests.support.redcap import Redcap, wait_for


@dataclass
class Study:
    client: Client
    trial: str
    project: Redcap

    def connect(self, **changes):
        status = self.client.connect_redcap(self.trial, self.project.settings(**changes))
        self.project.trigger_url = status.trigger_url or self.project.trigger_url
        self.rest()
        return self

    def status(self):
        return self.client.redcap_status(self.trial)

    def rest(self):
        """The status, once nothing more is due."""
        return wait_for(lambda: not (status := self.status()).syncing and status)

    def error(self):
        return wait_for(lambda: self.status().error)

    def sync(self):
        self.client.sync_redcap(self.trial)
        return self.rest()

    def save(self, record, form, **values):
        assert self.project.save(record, form, **values).status_code == 204
        return self.rest()

    def enrol(self, record, **values):
        """The arm that REDCap shows once the screening form is saved."""
        self.save(record, "screening", eligible="1", **values)
        return self.project.arm(record)

    def participant(self, record):
        return self.client.participant(self.trial, record)

    def arms(self):
        return {each.participant_id: each.arm for each in self.client.participants(self.trial)}

    def correct(self, record, **values):
        revision = self.participant(record).revision
        self.client.record(self.trial, record, **values, reason="Checked the source", revision=revision)
        self.rest()

    def problems(self):
        return list(self.client.redcap_problems(self.trial))

    def problem(self, *words):
        """The one problem, whose message holds these words."""
        [problem] = self.problems()
        assert all(word in problem.message for word in words), problem.message
        return problem

    def settle(self, problem, keep):
        self.client.settle_redcap_conflict(self.trial, problem, keep, "Asked the site")
        self.rest()

    def entries(self, *kinds):
        return [entry for entry in self.client.audit(self.trial) if entry.kind in kinds]
