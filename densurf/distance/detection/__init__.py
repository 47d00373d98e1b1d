"""Detection functions fitted to surveys: fits, rankings, tests of fit and double observers."""

from densurf.distance.detection.double_observer import fit_double_observer
from densurf.distance.detection.fit import fit_detection
from densurf.distance.detection.model import Detection
from densurf.distance.detection.ranking import rank_detections

__all__ = ["Detection", "fit_detection", "fit_double_observer", "rank_detections"]
