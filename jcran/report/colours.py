"""The colours that stand for no choice of a scheme. Those that do are in `appearance`."""

BLUE = "#0062A3"  # the default of whichever key a figure compares
GREY = "#808080"  # of a line to compare with, which is no result
OF_OWN_METHODS = "#C2609A", "#2E9E5B", "#6A3D9A", "#A0522D"
OF_PAPER_STUDIES = {"single_cluster": "#BBBBBB", "search": "#A99BD0", "time_shared": "#54278F"}
UPGRADED = "#E8740C"
