"""Colours that survive red-green colour blindness: they differ in lightness and blue-yellow."""

from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap

INK = "#1f2933"
MUTED = "#66727f"
FAINT = "#d9dee3"
HEMI_COLOURS = {"L": "#0072B2", "R": "#D55E00"}
LINE_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")

# Over `elevation_deg` from -180 to 180, so that sound hemispheres look alike: the lower meridian
# is blue, the horizontal pale, the upper orange, and the hemisphere's own side dark.
ANGLE_COLOURMAP = LinearSegmentedColormap.from_list(
    "polar angle",
    "#38183f #33348f #2470cf #4dc0de #eef7b8 #f7c33c #dd6518 #8f2a2a #38183f".split(),  # noqa: SIM905
)
ECCENTRICITY_COLOURMAP = colormaps["viridis_r"]
RATIO_COLOURMAP = LinearSegmentedColormap.from_list(
    "field ratio", ["#1b4f9c", "#6fb0e0", "#fafafa", "#f6b44b", "#b8500a"]
)
MAGNITUDE_COLOURMAP = colormaps["magma"]
