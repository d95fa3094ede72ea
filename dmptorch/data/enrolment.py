"""How separate groups, such as households, came to be in a study. A cohort that began before any case has no design."""

from __future__ import annotations

FIRST_CASE, FIRST_REPORT, ANY_CASE = "first-case", "first-report", "any-case"

DESIGNS = {
    FIRST_CASE: "its first case, which is its source",
    FIRST_REPORT: "its first recorded case, which is its source unless records are late or missed",
    ANY_CASE: "any of its cases, so larger outbreaks were enrolled more often",
}
"""Through what each group was enrolled."""
