"""Plots that are built but come out blank, since turning them into pixels takes most of the time of a small fit."""

VARIABLE = "TESTS_BLANK_PLOTS"


def blank_plots(set_attribute=setattr):
    from matplotlib.figure import Figure
    from PIL import Image

    set_attribute(Figure, "findobj", lambda *args: [])
    set_attribute(Figure, "savefig", lambda figure, file, **options: Image.new("RGB", (8, 8)).save(file, "png"))
