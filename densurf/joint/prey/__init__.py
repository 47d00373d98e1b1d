"""Sources for a predator and its prey: hydrophones, tows and lines (Kang et al.)."""
