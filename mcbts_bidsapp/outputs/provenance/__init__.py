"""Which results are finished and still current, so that a run can resume.

The participant level writes through a `SubjectStore`, and the group level reads through
`audit_results`. Both first call `check_same_dataset`.
"""

from .audit import Finished, audit_results
from .fingerprint import nominal_field
from .identity import check_same_dataset
from .store import SubjectStore

__all__ = ["Finished", "SubjectStore", "audit_results", "check_same_dataset", "nominal_field"]
