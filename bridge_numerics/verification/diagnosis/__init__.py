"""Name the mistake behind a trajectory that fails."""

from bridge_numerics.verification.diagnosis.diagnosing import Diagnosis, diagnose
from bridge_numerics.verification.diagnosis.mistakes import SADDLE, Mistake
from bridge_numerics.verification.diagnosis.symptoms import mistakes_in

__all__ = ["SADDLE", "Diagnosis", "Mistake", "diagnose", "mistakes_in"]
