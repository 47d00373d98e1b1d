"""The run file. A section's keys are the keywords of the Python function or class that it stands for."""

from densurf.workflow.run_file.file import RunFile
from densurf.workflow.run_file.models import read_family, read_model, read_term
from densurf.workflow.run_file.section import Section

__all__ = ["RunFile", "Section", "read_family", "read_model", "read_term"]
