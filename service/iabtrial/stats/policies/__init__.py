"""Allocation policies. Each gives the target ratio of the next assignment."""

from iabtrial.stats.policies.base import Policy
from iabtrial.stats.policies.catalogue import PARAMETERS, POLICIES, POLICY_NAMES, format_spec, make_policy, parse_spec

__all__ = ["PARAMETERS", "POLICIES", "POLICY_NAMES", "Policy", "format_spec", "make_policy", "parse_spec"]
