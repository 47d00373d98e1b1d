"""Detection functions fitted to surveys: fits, rankings, tests of fit and double observers."""

from densurf.analysis.detection.double_observer import fit_double_observer
from densurf.analysis.detection.fit import fit_detection
from densurf.analysis.detection.model import Detection
from densurf.analysis.detection.ranking import rank_detections

__all__ = ["Detection", "fit_detection", "fit_double_observer", "rank_detections"]
