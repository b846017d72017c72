"""What the atria do: f-waves from an ECG, or activations from an electrogram."""

from avmpi.signals.atrial.activations import Activations, detect_activations
from avmpi.signals.atrial.fwaves import FWaves, measure_fwaves

__all__ = ["Activations", "FWaves", "detect_activations", "measure_fwaves"]
