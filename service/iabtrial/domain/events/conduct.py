"""Entries about a trial's design, status and arms."""

from dataclasses import replace
from typing import Any, Literal, Self

from iabtrial.domain.design.spec import Design
from iabtrial.domain.events.base import Category, Event, TrialEvent, require_same
from iabtrial.domain.trial import amendments
from iabtrial.domain.trial.analysis_data import trial_data
from iabtrial.domain.trial.state import FORMAT, NEXT_STATUS, Trial, TrialStatus, commitment, stored_design
from iabtrial.errors import Conflict, VerificationFailed
from iabtrial.text import canonical


class TrialCreated(Event):
    kind = "trial_created"
    label = "Trial created"
    categories = Category.DESIGN

    design: dict[str, Any]
    secret_sha256: str
    format: Literal[1, 2, 3] = 1
    defaulted: list[str] | None = None
    draft: bool = False

    @classmethod
    def of(cls, design: Design, secret: str, *, draft: bool = False) -> Self:
        defaulted = amendments.defaulted(design)
        event = cls(design=design.resolved(), secret_sha256=commitment(secret), format=FORMAT, defaulted=defaulted)
        return event.model_copy(update={"draft": True}) if draft else event

    def begin(self, secret: str, at: str) -> Trial:
        if commitment(secret) != self.secret_sha256:
            raise VerificationFailed("the stored secret is not the one that the trial was created with")
        if (self.format == 1) != (self.defaulted is None) or (self.format == 1 and self.draft):
            raise VerificationFailed(f"its fields are not those of format {self.format}")
        text = canonical(self.design)
        design = stored_design(text)
        if design.resolved() != self.design:
            raise VerificationFailed("its design does not have every default written out")
        return Trial(
            id=design.id,
            created_at=at,
            design_text=text,
            secret=secret,
            format=self.format,
            defaulted=self.defaulted,
            status="draft" if self.draft else "open",
        )


class DesignChange(TrialEvent):
    """A change of design. `before` and `after` hold the fields that changed. Entries from format 1 end at `after`."""

    number: int
    reason: str | None
    before: dict[str, Any]
    after: dict[str, Any]
    new_blocks: bool | None = None
    defaulted_before: list[str] | None = None
    defaulted: list[str] | None = None

    def change(self, trial: Trial, at: str) -> None:
        old = trial.document
        new = Design.stored_form(old | self.after)
        amendments.check_change(trial, new, self.reason)
        trial.require_unfinished()
        text = canonical(new)
        if new["arms"] == old["arms"]:
            need = _needs_more_arms(stored_design(text), set(trial.closed_arms))
            if need is not None:
                raise Conflict(f"This trial has closed too many of its arms for that. {need}")
        expected = design_change(trial, new, self.defaulted, self.reason)
        require_same("kind", self.kind, expected.kind)
        require_same("amendment number", self.number, expected.number)
        require_same("earlier design", self.before, expected.before)
        require_same("new design", self.after, expected.after)
        is_format_1 = trial.defaulted is None and self.model_fields_set == {"number", "reason", "before", "after"}
        if not is_format_1:
            require_same("fields", sorted(self.model_fields_set), sorted(expected.model_fields_set))
            require_same("start of new blocks", self.new_blocks, expected.new_blocks)
            require_same("earlier defaults", self.defaulted_before, expected.defaulted_before)

        trial.amendment = self.number
        trial.defaulted = self.defaulted
        trial.redesign(text)
        if self.new_blocks:
            trial.end_blocks()
        if trial.enrolled and trial.design.update_every > 1:
            trial.sums.take_snapshot()
        plan = trial.design.plan_rule
        if trial.enrolled and plan is not None:
            # The amendment may have moved the interim analyses.
            tally = trial.design.outcome_kind.timing.tally_of(plan, trial_data(trial))
            trial.progress = replace(trial.progress, tally=tally)


class DesignRevised(DesignChange):
    """A change before anyone was enrolled."""

    kind = "design_revised"
    label = "Design revised"
    categories = Category.DESIGN


class DesignAmended(DesignChange):
    kind = "design_amended"
    label = "Design amended"
    categories = Category.DESIGN | Category.CONDUCT


def design_change(trial: Trial, new: dict[str, Any], defaulted: list[str] | None, reason: str | None) -> DesignChange:
    """The event that gives the trial the stored design `new`."""
    old = trial.document
    changed = [name for name in old | new if new.get(name) != old.get(name)]
    recipe = stored_design(canonical(new)).rules.block_recipe
    kind = DesignAmended if trial.enrolled else DesignRevised
    return kind(
        number=trial.amendment + 1 if trial.enrolled else trial.amendment,
        reason=reason,
        before={name: old.get(name) for name in changed},
        after={name: new.get(name) for name in changed},
        new_blocks=recipe != trial.design.rules.block_recipe,
        defaulted_before=trial.defaulted,
        defaulted=defaulted,
    )


class StatusChanged(TrialEvent):
    kind = "status_changed"
    label = "Trial status changed"
    categories = Category.CONDUCT

    before: TrialStatus
    after: TrialStatus
    reason: str

    def change(self, trial: Trial, at: str) -> None:
        require_same("earlier status", self.before, trial.status)
        if self.after not in NEXT_STATUS[trial.status]:
            allowed = " or ".join(NEXT_STATUS[trial.status])
            advice = f"It can become {allowed}." if allowed else "That is final."
            raise Conflict(f"The trial is {trial.status}, and cannot become {self.after}. {advice}")
        trial.status = self.after
        if self.after == "open" and owed_pause(trial) is not None:
            return
        is_resumed = trial.progress.resumed or (self.after == "open" and bool(trial.progress.looks))
        trial.progress = replace(trial.progress, resumed=is_resumed, pause_owed=None)

    def sequel(self, trial: Trial) -> "StatusChanged | None":
        return owed_pause(trial)


def advise_stopping(trial: Trial, reason: str) -> None:
    """Note that enrolment must pause for new advice to stop, if the design has `auto_pause`.

    If enrolment is paused already, the pause comes when it is resumed: whoever resumes may know nothing of the advice.
    Format 1 owed nothing then, and its ledgers must still replay.
    """
    can_pause = trial.status == "open" or (trial.status == "paused" and trial.format > 1)
    if trial.design.stopping.auto_pause and can_pause:
        trial.progress = replace(trial.progress, pause_owed=reason)


def owed_pause(trial: Trial) -> StatusChanged | None:
    reason = trial.progress.pause_owed
    if reason is None or trial.status != "open" or not trial.design.stopping.auto_pause:
        return None
    return StatusChanged(before="open", after="paused", reason=reason)


def _needs_more_arms(design: Design, closed: set[str]) -> str | None:
    """Why the design cannot run with these arms closed, if it cannot."""
    left_open = [arm for arm in design.arms if arm not in closed]
    if design.blinding is not None and len(left_open) == 1:
        return "With one arm left open, everyone would know each new participant's."
    if design.plan is not None and design.arms[0] in closed:
        # Closing it would also fix each z where it stood, while the boundary went on falling.
        return "Each interim analysis compares the treatments with the control, so the control must stay open."
    if design.plan is not None and len(left_open) == 1:
        return "With only the control left open, no efficacy could be shown."
    return None


class ArmClosed(TrialEvent):
    kind = "arm_closed"
    label = "Arm closed"
    categories = Category.CONDUCT

    arm: str
    reason: str

    def change(self, trial: Trial, at: str) -> None:
        trial.require_unfinished()
        if self.arm not in trial.design.arms or self.arm in trial.closed_arms:
            raise VerificationFailed(f"{self.arm!r} is not an open arm")
        closed = {*trial.closed_arms, *trial.progress.dropped, self.arm}
        if closed == set(trial.design.arms):
            raise Conflict(f"{self.arm!r} is the last open arm. Close the trial instead.")
        need = _needs_more_arms(trial.design, closed)
        if need is not None:
            raise Conflict(f"{need} Pause or close the trial instead.")
        trial.closed_arms = [*trial.closed_arms, self.arm]
