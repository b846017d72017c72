"""The results of Karlsson et al., Front. Physiol. 16:1624403, 2025, in ms. They are only ever shown beside ours."""

TABLE_I = {
    "egm": {"l1_mode": (174, 51, 105, 100), "l1_min_mode": (141, 16, 24, 44), "cover95": (99.5, 99.4, 98.9, 98.8)},
    "ecg": {"l1_mode": (169, 67, 131, 178), "l1_min_mode": (92, 24, 90, 152), "cover95": (99.8, 96.4, 98.5, 93.0)},
}
"""By filter and measure, for each property."""

TABLE_II = {
    "iaf1_tva": {"egm": (917, 535, 257, 593), "ecg": (993, 492, 231, 627)},
    "iaf2_tva": {"egm": (818, 392, 240, 600), "ecg": (926, 355, 221, 574)},
    "iaf3_tva": {"egm": (1015, 663, 283, 761), "ecg": (1037, 656, 219, 655)},
    "iaf4_tva": {"egm": (1240, 1058, 355, 507), "ecg": (1217, 1004, 259, 478)},
    "iaf6_tva": {"egm": (952, 576, 253, 538), "ecg": (1035, 559, 221, 485)},
}
"""By record and filter, the mean of each property's modes."""
