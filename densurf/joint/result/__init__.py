"""A fitted joint model."""

from densurf.joint.result.fit import JointFit
from densurf.joint.result.live import Live, _revived  # noqa: F401 (pickles may name it here)
from densurf.joint.result.record import label_text
from densurf.joint.result.sampling import DIC

__all__ = ["DIC", "JointFit", "Live", "label_text"]
