"""The report of a run and its figures, made from a results folder alone: on one process, and without Firedrake."""

from .catalogue import figures
from .page import write_report

__all__ = ["figures", "write_report"]
