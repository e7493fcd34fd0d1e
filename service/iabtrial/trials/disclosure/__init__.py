"""The one gate for disclosure: it decides what an actor sees of a trial, and writes the ledger entry for it.

`rules` is the table of who sees what. `reads` admits and logs a read, and `views` and `previews` make what is shown.
`blinding` adds what only a double-blind trial needs.
"""

from iabtrial.trials.disclosure.blinding import admit_to_kits, knows_kits, unblind_one
from iabtrial.trials.disclosure.histories import show_history
from iabtrial.trials.disclosure.previews import ImportComparison, import_reply
from iabtrial.trials.disclosure.reads import disclosing, exporting, has_seen_results, overseeing
from iabtrial.trials.disclosure.views import (
    assignment_reply,
    participant_reply,
    participant_view,
    show_participant,
    trial_view,
    worklist_row,
)
