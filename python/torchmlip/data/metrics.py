"""Errors of predictions against labels."""

from collections.abc import Sequence

import numpy as np
from ase.stress import full_3x3_to_voigt_6_stress

from torchmlip.data.frames import Frame, Labels

# Each quantity's name in results, its title, and the unit of 1000 times its value.
QUANTITIES = {
    "energy": ("Energy", "meV"),
    "energy_per_atom": ("Energy per atom", "meV"),
    "force": ("Force", "meV/Å"),
    "stress": ("Stress", "meV/Å³"),
}


def paired_values(frames: Sequence[Frame], predictions: Sequence[Labels]) -> dict[str, np.ndarray]:
    """[2, values], labels then predictions, for each quantity that some frame is labelled with."""
    pairs: dict[str, list[np.ndarray]] = {name: [] for name in QUANTITIES}
    for frame, predicted in zip(frames, predictions, strict=True):
        labels = frame.labels
        if labels.energy is not None:
            pairs["energy"].append(np.array([[labels.energy], [predicted.energy]]))
            pairs["energy_per_atom"].append(pairs["energy"][-1] / len(frame.atoms))
        if labels.forces is not None:
            pairs["force"].append(np.array([labels.forces, predicted.forces]).reshape(2, -1))
        if labels.stress is not None and predicted.stress is not None:
            pairs["stress"].append(full_3x3_to_voigt_6_stress([labels.stress, predicted.stress]))
    return {name: np.concatenate(values, 1) for name, values in pairs.items() if values}


def error_metrics(frames: Sequence[Frame], predictions: Sequence[Labels]) -> dict[str, float]:
    """In eV and Å. Forces count by component, stresses by their six distinct components."""
    metrics: dict[str, float] = {"frames": len(frames)}
    for name, (labels, predicted) in paired_values(frames, predictions).items():
        metrics[f"{name}_mae"] = float(np.abs(predicted - labels).mean())
        metrics[f"{name}_rmse"] = float(np.sqrt(np.square(predicted - labels).mean()))
    return metrics


def metric_rows(metrics: dict[str, float]) -> list[tuple[str, str, str, str]]:
    """Title, MAE, RMSE and unit, for people."""
    return [
        (title, f"{1e3 * metrics[f'{name}_mae']:.2f}", f"{1e3 * metrics[f'{name}_rmse']:.2f}", unit)
        for name, (title, unit) in QUANTITIES.items()
        if f"{name}_mae" in metrics
    ]
