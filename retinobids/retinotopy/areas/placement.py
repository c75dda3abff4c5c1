"""Fitting the model to the measured angles, as a smooth deformation of the flat cortex.

Gauss-Newton moves each pixel's place across the bands and the profile's turns together. Since
the profile has no slope at a turn, a border is set by the ramps on both sides of it, and not by
the few noisy pixels on its crest.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from retinobids.retinotopy.areas.evidence import Evidence
from retinobids.retinotopy.areas.profile import MERIDIANS_DEG, Profile, hat_basis
from retinobids.retinotopy.areas.start import Start, rescaled_knots, restretch
from retinobids.surface.linear import factorise_banded
from retinobids.surface.plate import ThinPlate

# Errors are shared over about this much cortex, which so counts as one measurement.
INDEPENDENT_AREA_MM2 = 15.0
OUTLIER_SDS = 2.5
_STEPS, _RESCALING_STEPS = 12, (3, 6)
_LONGEST_STEP_MM = 1.5
_START_SD_MM = 4.0
# The place across the bands must keep rising at this rate, at this price.
_LEAST_SLOPE, _FOLD_STIFFNESS = 0.3, 3.0
_ECCENTRICITY_KNOTS = 4
_TURN_SD_DEG = np.array([40.0, 15, 15, 15, 15, 0.5, 15, 15, 15, 15, 40])
_TURN_CHANGE_SD_DEG = 6.0
# The fit absorbs part of a smooth error, and leaves this much; measured on simulated maps.
_EXPECTED_SCATTER, _SCATTER_LIMITS = 0.6, (0.6, 2.0)


@dataclass(frozen=True, eq=False)
class Placement:
    """The fitted model. Arrays run over the pixels of `plate`.

    Attributes
    ----------
    across_mm, across_sd_mm
        Each pixel's place across the model's bands, and the standard error of that place in mm
        of flat cortex.
    misfit
        The measured elevation less the model's, in standard errors.
    swings_deg
        (10,) how far the measured elevation runs in each stretch, in the expected direction.
    """

    plate: ThinPlate
    profile: Profile
    across_mm: np.ndarray
    across_sd_mm: np.ndarray
    misfit: np.ndarray
    trust: np.ndarray
    swings_deg: np.ndarray


def fit_placement(evidence: Evidence, start: Start, stiffness: float) -> Placement:
    """Refine `start` against the measured angles; `stiffness` weighs the bending energy."""
    plate, grid = start.plate, evidence.grid
    measured, sd = evidence.elevation_deg[plate.domain], evidence.angle_sd_deg[plate.domain]
    share = grid.pixel_area_mm2 / INDEPENDENT_AREA_MM2
    eccentricity = grid.blur(evidence.log_eccentricity, 3.0, evidence.trust)[plate.domain]
    span = np.percentile(eccentricity[start.inside & (start.trust > 0.3)], [2, 98])
    rings = hat_basis(eccentricity, np.linspace(span[0], span[1] + 1e-3, _ECCENTRICITY_KNOTS))
    rising = plate.slope_along(_direction_across(start))
    anchor = share * start.trust * start.inside / _START_SD_MM**2 + 1e-6
    elastic = stiffness * plate.bending

    across = home = start.across_mm
    profile = Profile(start.knots_mm, np.tile(start.turns_deg[:, None], _ECCENTRICITY_KNOTS))
    for step in range(_STEPS):
        if step in _RESCALING_STEPS:
            knots = rescaled_knots(plate, across, profile.knots_mm, start.trust * start.inside)
            across, home = (restretch(each, profile.knots_mm, knots) for each in (across, home))
            profile = Profile(knots, profile.turns_deg)
        shares, slopes = profile.basis(across)
        turns = rings @ profile.turns_deg.T
        residual, slope = measured - (shares * turns).sum(axis=1), (slopes * turns).sum(axis=1)
        tolerance = OUTLIER_SDS * sd * max(1, 3 - step)
        weight = share * start.trust / sd**2 / (1 + (residual / tolerance) ** 2)
        weight *= np.where(start.inside, 1, 0.3)

        shortfall = _LEAST_SLOPE - rising @ across
        folding = rising[shortfall > 0]
        pull = weight * slope * residual + anchor * (home - across) - elastic @ across
        pull += _FOLD_STIFFNESS * folding.T @ shortfall[shortfall > 0]
        precision = weight * slope**2 + anchor
        hessian = elastic + sparse.diags_array(precision) + _FOLD_STIFFNESS * folding.T @ folding
        # Damping keeps the pixels on a crest, where the angle says nothing, from leaping.
        solve = factorise_banded(hessian + sparse.diags_array(20 * weight))
        design = (shares[:, :, None] * rings[:, None, :]).reshape(len(across), -1)
        move, turn = _joint_step(solve, pull, design, weight, slope, residual, profile.turns_deg)
        across = across + np.clip(move, -_LONGEST_STEP_MM, _LONGEST_STEP_MM)
        profile = Profile(profile.knots_mm, profile.turns_deg + turn)

    steepness = plate.at_pixels(np.abs(plate.gradient @ across))
    error_mm = _standard_error(plate, stiffness, precision) / np.clip(steepness, 0.5, 2)
    # As in any regression, the errors follow the scatter that is left about the fit.
    scatter = 1.48 * np.median(np.abs(residual / sd)[start.inside & (start.trust > 0.3)])
    error_mm *= np.clip(scatter / _EXPECTED_SCATTER, *_SCATTER_LIMITS)
    heights = (shares * start.trust[:, None]).T @ rings + 1e-6
    swings = np.diff(np.average(profile.turns_deg, axis=1, weights=heights))
    swings *= np.sign(np.diff(MERIDIANS_DEG))
    return Placement(plate, profile, across, error_mm, residual / sd, start.trust, swings)


def _direction_across(start: Start) -> np.ndarray:
    """Return the direction in which the start rises, smoothed, on each triangle."""
    plate = start.plate
    gradient = plate.gradient @ start.across_mm
    for _ in range(8):
        gradient = plate.at_pixels(gradient.real) + 1j * plate.at_pixels(gradient.imag)
        gradient = gradient[plate.corners].mean(axis=1)
    return gradient / (np.abs(gradient) + 1e-9)


def _joint_step(
    solve: Callable[[np.ndarray], np.ndarray],
    pull: np.ndarray,
    design: np.ndarray,
    weight: np.ndarray,
    slope: np.ndarray,
    residual: np.ndarray,
    turns_deg: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps of the places and of the few turns, by eliminating the places."""
    count = turns_deg.shape[1]
    change = np.diff(np.eye(count), axis=0) / _TURN_CHANGE_SD_DEG
    prior = np.kron(np.diag(_TURN_SD_DEG**-2), np.eye(count) / count)
    prior += np.kron(np.eye(len(turns_deg)), change.T @ change)
    coupling = design * (weight * slope)[:, None]
    solved = solve(np.column_stack([pull, coupling]))
    reduced = design.T @ (design * weight[:, None]) + prior - coupling.T @ solved[:, 1:]
    force = design.T @ (weight * residual) + prior @ (MERIDIANS_DEG[:, None] - turns_deg).ravel()
    turn = np.linalg.solve(reduced, force - coupling.T @ solved[:, 0])
    return solved[:, 0] - solved[:, 1:] @ turn, turn.reshape(turns_deg.shape)


def _standard_error(plate: ThinPlate, stiffness: float, precision: np.ndarray) -> np.ndarray:
    """Return the root of the inverse Hessian's diagonal, by probing.

    The inverse dies away within a few pixels, so one solve serves all the pixels of a sparse
    lattice, and no random numbers are needed.
    """
    period = 12
    x, y = np.nonzero(plate.domain)
    colour = x % period * period + y % period
    probes = np.zeros((len(x), period**2))
    sign = 1 - 2 * ((x // period + y // period) % 2)
    probes[np.arange(len(x)), colour] = sign
    solve = factorise_banded(stiffness * plate.bending + sparse.diags_array(precision))
    return np.sqrt(np.abs(solve(probes)[np.arange(len(x)), colour]))
