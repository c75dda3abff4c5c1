"""Tuning parameters of the template."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class TemplateSettings:
    """The `template` section of the settings.

    Attributes
    ----------
    solver
        The fold-free minimiser, or the paper's annealed mass-spring-damper simulation.
    model_stiffness
        Of the model springs, against anatomical springs of 1 (the paper's is 10). 0 chooses it
        by cross-validation.
    placement
        Fit the model to the aggregate, or put it where the paper does on the left hemisphere.
    pool_hemispheres
        Build one template from both hemispheres if everyone is registered to fsaverage_sym.
    min_participants
        Fewer registered participants than this give no template.
    min_relative_weight
        A participant's vertex counts from this share of their strongest weights (95th centile).
    min_coverage
        Share of the hemispheres that must have an estimate at a vertex of the aggregate.
    correct_angles
        Give the aggregate's polar angles the distribution of the participants' own.
    trim_fraction
        Share of the stimulus radius left out at the fovea and at the rim: 1.25 of 10 degrees.
    stimulus_radius_deg
        For participants whose derivatives state none, as with imported maps. 0 is unknown.
    max_folds
        Larger cohorts are left out in this many groups, not one by one. 0 skips the validation.
    simulation_rounds, simulation_steps, descent_steps
        The simulation's schedule.
    """

    solver: Literal["minimiser", "simulation"] = "minimiser"
    model_stiffness: float = 0.0
    placement: Literal["fitted", "paper"] = "fitted"
    pool_hemispheres: bool = True
    min_participants: int = 2
    min_relative_weight: float = 0.05
    min_coverage: float = 0.4
    correct_angles: bool = True
    trim_fraction: float = 0.125
    stimulus_radius_deg: float = 0.0
    max_folds: int = 30
    simulation_rounds: int = 4
    simulation_steps: int = 5000
    descent_steps: int = 500

    def __post_init__(self) -> None:
        limits = {
            "model_stiffness": (0, 1000),
            "min_participants": (1, 100_000),
            "min_relative_weight": (0, 1),
            "min_coverage": (0, 1),
            "trim_fraction": (0, 0.4),
            "stimulus_radius_deg": (0, 90),
            "max_folds": (0, 100_000),
            "simulation_rounds": (1, 100),
            "simulation_steps": (1, 1_000_000),
            "descent_steps": (0, 100_000),
        }
        for name, (lowest, highest) in limits.items():
            if not lowest <= getattr(self, name) <= highest:
                raise ValueError(
                    f"{name} must lie between {lowest} and {highest}, not {getattr(self, name)}"
                )
        if self.max_folds == 1:
            raise ValueError("max_folds must be 0, to skip the validation, or at least 2")
        if self.solver not in ("minimiser", "simulation"):
            raise ValueError(f"solver must be minimiser or simulation, not {self.solver!r}")
        if self.placement not in ("fitted", "paper"):
            raise ValueError(f"placement must be fitted or paper, not {self.placement!r}")
