"""Colours that survive red-green colour blindness: they differ in lightness and blue-yellow."""

from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap

INK = "#1f2933"
MUTED = "#66727f"
FAINT = "#d9dee3"
HEMI_COLOURS = {"L": "#0072B2", "R": "#D55E00"}
LINE_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")

# By `elevation_deg`, so that sound hemispheres look alike. Measured angles seldom pass 60 degrees,
# so lightness swings as well as hue within that range: a reversal anywhere in it is a stripe.
_ANGLE_COLOURS = {
    -180: "#130f31",
    -135: "#87709d",
    -90: "#6c0fa0",
    -67.5: "#1818b0",
    -45: "#288ef9",
    -22.5: "#90f0e8",
    0: "#108f54",
    22.5: "#f0ee3a",
    45: "#f89718",
    67.5: "#e03710",
    90: "#990e13",
    135: "#643636",
    180: "#130f31",
}
ANGLE_COLOURMAP = LinearSegmentedColormap.from_list(
    "polar angle", [(angle / 360 + 0.5, colour) for angle, colour in _ANGLE_COLOURS.items()], N=720
)
ECCENTRICITY_COLOURMAP = colormaps["viridis_r"]
RATIO_COLOURMAP = LinearSegmentedColormap.from_list(
    "field ratio", ["#1b4f9c", "#6fb0e0", "#fafafa", "#f6b44b", "#b8500a"]
)
MAGNITUDE_COLOURMAP = colormaps["magma"]
