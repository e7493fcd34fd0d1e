"""The form that creates a trial, and edits or amends its design."""
