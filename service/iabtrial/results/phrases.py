"""Lists of arms and counts, as they appear inside a sentence."""

from collections.abc import Iterable

from iabtrial.results.document import ArmFlow

ROUGH = "The intervals rest on large samples, so treat them as rough."


def estimand_verb(estimand: str) -> str:
    """What a plan judges of a treatment."""
    return "being assigned" if estimand == "itt" else "taking"


def quoted(names: Iterable[str]) -> str:
    return ", ".join(f"“{name}”" for name in names)


def per_arm(flow: list[ArmFlow], counts: list[int]) -> str:
    """A count for each arm in words, or nothing when they are all zero."""
    if not any(counts):
        return ""
    return ", ".join(f"{count:,} of {arm.assigned:,} in “{arm.arm}”" for arm, count in zip(flow, counts, strict=True))


def pending(flow: list[ArmFlow]) -> str:
    return per_arm(flow, [arm.pending for arm in flow])


def lost(flow: list[ArmFlow]) -> str:
    return per_arm(flow, [arm.missing + arm.withdrawn for arm in flow])
