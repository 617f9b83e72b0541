"""Name the mistake that explains a wrong trajectory, or say nothing."""

from bridge_numerics.verification.diagnosis.mistakes import Mistake
from bridge_numerics.verification.diagnosis.path_fit import SADDLE, Diagnosis, diagnose, mistakes_in

__all__ = ["SADDLE", "Diagnosis", "Mistake", "diagnose", "mistakes_in"]
