"""Figures that other programs computed or that papers printed, each with its source."""

from typing import NamedTuple


class RpactDesign(NamedTuple):
    """A two-arm group-sequential design with no futility boundary."""

    spending: str
    fractions: tuple[float, ...]
    """Of the information, at each analysis."""
    boundaries: tuple[float, ...]
    """For efficacy, as z."""
    drift_squared: float
    """The square of the mean of the final z at which the design has its power."""
    expected_share: float
    """The expected sample size at that drift, over the maximum."""
    alpha: float = 0.025
    """One-sided."""
    power: float = 0.9


# The output of rpact 3.3.4 (https://github.com/cran/rpact/tree/d3f63ab), rounded. For each spending function, there is
# a row for each of these timings.
_TIMINGS = [
    (0.5, 1),
    (1 / 3, 2 / 3, 1),
    (0.25, 0.5, 0.75, 1),
    (0.2, 0.4, 0.6, 0.8, 1),
    (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1),
    (0.3, 0.7, 1),
    (0.5, 0.75, 1),
    (0.2, 0.45, 0.6, 0.9, 1),
]
_RPACT = {
    "obrien-fleming": [
        ((2.96259, 1.9686), 10.5433, 0.8737),
        ((3.7103, 2.51143, 1.99305), 10.632, 0.802),
        ((4.33263, 2.96313, 2.35904, 2.01409), 10.6995, 0.7633),
        ((4.87688, 3.35701, 2.68028, 2.28982, 2.03103), 10.7499, 0.7416),
        ((6.99135, 4.87689, 3.92968, 3.36708, 2.98933, 2.71481, 2.50408, 2.33583, 2.1975, 2.08118), 10.8803, 0.6975),
        ((3.92857, 2.43874, 2.00001), 10.6534, 0.809),
        ((2.96259, 2.35902, 2.01408), 10.6995, 0.7642),
        ((4.87688, 3.14385, 2.69266, 2.12224, 2.06309), 10.7923, 0.7558),
    ],
    "pocock": [
        ((2.157, 2.20098), 11.6742, 0.6989),
        ((2.27943, 2.29491, 2.29594), 12.1279, 0.6248),
        ((2.36833, 2.36752, 2.35817, 2.35004), 12.3734, 0.5921),
        ((2.43798, 2.42681, 2.41019, 2.39665, 2.386), 12.5283, 0.5737),
        ((2.65511, 2.62324, 2.58964, 2.56208, 2.53975, 2.5214, 2.50609, 2.4931, 2.48193, 2.47223), 12.8603, 0.5391),
        ((2.31184, 2.25835, 2.30618), 12.1409, 0.6343),
        ((2.157, 2.31242, 2.32693), 12.1394, 0.6467),
        ((2.43798, 2.37651, 2.43901, 2.33407, 2.42309), 12.5212, 0.5858),
    ],
    "hsd:gamma=-4": [
        ((2.74997, 1.98113), 10.5989, 0.8364),
        ((3.01074, 2.54653, 1.99923), 10.6671, 0.7719),
        ((3.15537, 2.81835, 2.43913, 2.01365), 10.7166, 0.7393),
        ((3.25267, 2.98605, 2.69166, 2.37367, 2.02532), 10.7537, 0.7197),
        ((3.50372, 3.36718, 3.21787, 3.0652, 2.90992, 2.75137, 2.58854, 2.42025, 2.24517, 2.06171), 10.8539, 0.6807),
        ((3.0667, 2.48367, 2.00277), 10.6758, 0.7789),
        ((2.74997, 2.43178, 2.01156), 10.7014, 0.7509),
        ((3.25267, 2.89114, 2.71005, 2.18279, 2.04811), 10.7868, 0.7343),
    ],
    "hsd:gamma=-2": [
        ((2.4717, 2.02466), 10.8014, 0.7794),
        ((2.67752, 2.38542, 2.06374), 10.9608, 0.7141),
        ((2.80212, 2.5801, 2.34079, 2.09034), 11.0607, 0.682),
        ((2.89028, 2.70849, 2.51408, 2.315, 2.10995), 11.1294, 0.663),
        ((3.1326, 3.02842, 2.91627, 2.80583, 2.69754, 2.59071, 2.48458, 2.37845, 2.27173, 2.16387), 11.2942, 0.6255),
        ((2.72481, 2.33463, 2.06972), 10.9735, 0.7245),
        ((2.4717, 2.32462, 2.0842), 11.0104, 0.7063),
        ((2.89028, 2.62969, 2.53636, 2.18022, 2.13926), 11.1577, 0.6763),
    ],
    "hsd:gamma=1": [
        ((2.1555, 2.2027), 11.683, 0.6984),
        ((2.28314, 2.28444, 2.30126), 12.1479, 0.6239),
        ((2.3761, 2.35713, 2.3499, 2.35747), 12.3999, 0.5908),
        ((2.44868, 2.41898, 2.39838, 2.39123, 2.39477), 12.5589, 0.5721),
        ((2.67257, 2.62727, 2.5846, 2.55168, 2.52719, 2.50945, 2.49713, 2.48922, 2.48497, 2.48378), 12.8988, 0.537),
        ((2.31705, 2.24788, 2.31199), 12.1602, 0.6338),
        ((2.1555, 2.3061, 2.33518), 12.1729, 0.6456),
        ((2.44868, 2.36731, 2.42753, 2.33287, 2.43289), 12.5485, 0.5845),
    ],
}
RPACT_DESIGNS = [
    RpactDesign(spending, fractions, *figures)
    for spending, rows in _RPACT.items()
    for fractions, figures in zip(_TIMINGS, rows, strict=True)
]


class PrintedBoundaries(NamedTuple):
    spending: str
    alpha: float
    fractions: tuple[float, ...]
    boundaries: tuple[float, ...]
    tolerance: float


PRINTED_BOUNDARIES = [
    # https://github.com/cran/gsDesign/blob/5fc4afe/inst/doc/ConditionalErrorSpending.html
    PrintedBoundaries("obrien-fleming", 0.025, (0.25, 0.5, 0.75, 1), (4.333, 2.963, 2.359, 2.014), 0.0006),
    PrintedBoundaries("pocock", 0.025, (0.25, 0.5, 0.75, 1), (2.368, 2.368, 2.358, 2.35), 0.0006),
    PrintedBoundaries("hsd:gamma=1", 0.025, (0.25, 0.5, 0.75, 1), (2.376, 2.357, 2.35, 2.357), 0.0006),
    # https://github.com/cran/gsDesign/blob/5fc4afe/tests/testthat/_snaps/independent-test-print.gsDesign.md
    PrintedBoundaries("hsd:gamma=-4", 0.025, (0.2, 0.4, 0.6, 0.8, 1), (3.25, 2.99, 2.69, 2.37, 2.03), 0.006),
    # https://github.com/cran/ldbounds/blob/a17e568/inst/doc/ldbounds.pdf
    PrintedBoundaries(
        "obrien-fleming", 0.025, (0.2, 0.4, 0.6, 0.8, 1), (4.8769, 3.3569, 2.6803, 2.2898, 2.031), 0.0002
    ),
    PrintedBoundaries("power:rho=1", 0.025, (0.2, 0.4, 0.6, 0.8, 1), (2.5758, 2.4919, 2.4108, 2.3391, 2.2754), 0.0002),
    # https://github.com/cran/rpact/blob/bd54672/tests/testthat/test-f_design_group_sequential.R
    PrintedBoundaries("hsd:gamma=-1", 0.07, (0.2, 0.4, 1), (2.364813, 2.1928805, 1.5660474), 0.0001),
    PrintedBoundaries("pocock", 0.025, (0.4, 0.7), (2.223875, 2.3050796), 0.0001),
    PrintedBoundaries("obrien-fleming", 0.13, (0.4, 0.75, 1), (2.1280732, 1.4368565, 1.2468994), 0.0001),
    PrintedBoundaries("hsd:gamma=0", 0.03, (0.2, 0.4, 1), (2.5121443, 2.4228747, 2.0280392), 0.0001),
]


class MamsDesign(NamedTuple):
    """Three treatments and a control, in equal stages. The trial stops when efficacy is first shown."""

    stages: int
    max_participants: int
    boundaries: tuple[float, ...]
    p_best: float
    """The chance that someone on the best treatment does better than someone on the control."""
    p_others: float
    best_is_selected: float
    any_is_shown: float
    type_1_error: float


# MAMS's printed design (https://tjaki.github.io/MAMS/articles/web_only/reproducibility.html), with its results in
# 50,000 trials. The type I error rate is not MAMS's own: it comes from a million simulated trials of that design.
MAMS_DESIGN = MamsDesign(
    stages=3,
    max_participants=348,
    boundaries=(3.613, 2.555, 2.086),
    p_best=0.65,
    p_others=0.55,
    best_is_selected=0.908,
    any_is_shown=0.929,
    type_1_error=0.0503,
)
